"""Test settings that the docstring examples share with tests/."""

import gc
import os
import sys

import pytest

# Two test workers, each with threads that spin while they wait, would starve one another.
for _variable in ("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"):
    os.environ.setdefault(_variable, "1")
os.environ.setdefault("MPLBACKEND", "agg")
# Some tests import Keras before the package can quieten it. `run_python` unsets this.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# Most of the tests' networks take longer to compile than to train. XLA's older emitters compile
# them in two thirds of the time, and level 1 trains thrice as fast as 0. The benchmarks optimise in
# full.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)
# Tracing a network makes objects by the million, and the collector would keep rescanning them.
gc.set_threshold(50_000)

# Examples in these modules load public data.
_LOADER_MODULES = (
    "datasets._motor.",
    "datasets._health.load_meps2004",
    "datasets._panels.load_lgpif",
)
# These classes' examples fit the networks that a group of tests compiles anyway.
_EXAMPLE_GROUPS = {
    "ANN": "ann",
    "CANN": "cann",
    "KerasModel": "keras",
    "NeurFS": "neurfs",
    "SharedTrunk": "shared-trunk",
}


@pytest.fixture(autouse=True)
def _close_the_examples_figures(request):
    yield
    if isinstance(request.node, pytest.DoctestItem) and "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: slow, and so left to `make test-long`")


def pytest_collection_modifyitems(items):
    """Share the tests out among the workers, and skip what needs public data that is not there."""
    # xdist hands out the groups by their number of tests, and then the rest in this order.
    items.sort(key=lambda item: item.get_closest_marker("long") is None)
    for item in items:
        if group := _EXAMPLE_GROUPS.get(item.name.rpartition(".")[2]):
            item.add_marker(pytest.mark.xdist_group(group))
        if item.get_closest_marker("real_data") or any(m in item.name for m in _LOADER_MODULES):
            item.add_marker(pytest.mark.xdist_group("real_data"))
            if not os.environ.get("FS_KERAS_DATA"):
                item.add_marker(pytest.mark.skip(reason="FS_KERAS_DATA is not set"))
