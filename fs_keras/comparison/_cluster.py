"""Running a comparison's tasks on Dask."""

from typing import Any

from fs_keras.comparison._runs import Run, run_task


class _Shipment:
    """Objects that Dask passes on whole, where it would look inside a tuple for more tasks."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents

    def __call__(self) -> "_Shipment":
        return self


def _run(task: _Shipment, data: _Shipment) -> Run:
    return run_task(*task.contents, *data.contents)
