"""Runs docs/tutorial.md, and rewrites its printed outputs and its pictures.

    python docs/run_tutorial.py            # needs fremotor1 in the folder FS_KERAS_DATA
    python docs/run_tutorial.py --check    # writes nothing

What a Python block prints or warns goes into a text block directly below it. Its figures go to the
pictures that the page links before the next Python block. A comment `<!-- holds if: ... -->` states
a conclusion of the prose as a Python expression, and the run fails if one is no longer true.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

from matplotlib import pyplot as plt

PAGE = Path(__file__).resolve().with_name("tutorial.md")
FILES = ("fremotor1prem0304a.rda", "fremotor1sev0304a.rda")
STEP = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?(?P<prose>.*?)(?=```python\n|\Z)",
    re.DOTALL,
)
PICTURE = re.compile(r"!\[.*?\]\((images/tutorial-[\w-]+\.png)\)")
CONCLUSION = re.compile(r"<!-- holds if: (.*?) -->")


def show_warning(message: Warning, category: type[Warning], *_: object) -> None:
    """Print a warning among the output, without the file and line that raised it."""
    print(f"{category.__name__}: {message}")


def wrap(output: str) -> str:
    """Break long lines, so that the page shows them whole."""
    lines = output.rstrip().splitlines()
    return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def run(page: str) -> tuple[str, dict[str, bytes], list[str]]:
    """Return the page with new outputs, its pictures by path, and the conclusions that failed."""
    variables: dict[str, object] = {}
    pictures, failed = {}, []

    def run_step(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.showwarning = show_warning
            exec(step["code"], variables)
        for path, number in zip(PICTURE.findall(step["prose"]), plt.get_fignums(), strict=True):
            plt.figure(number).savefig(picture := io.BytesIO(), dpi=110, bbox_inches="tight")
            pictures[path] = picture.getvalue()
        plt.close("all")
        failed.extend(c for c in CONCLUSION.findall(step["prose"]) if not eval(c, variables))
        output = wrap(printed.getvalue())
        shown = f"\n```text\n{output}\n```\n" if output else ""
        return f"```python\n{step['code']}```\n{shown}{step['prose']}"

    return STEP.sub(run_step, page), pictures, failed


def main() -> None:
    """Run the tutorial in a temporary folder that holds its data."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--check", action="store_true", help="run it, but change no file")
    is_check = parser.parse_args().check
    data = Path(os.environ.get("FS_KERAS_DATA", ".")).expanduser().resolve()
    if not all((data / name).is_file() for name in FILES):
        sys.exit(f"Set FS_KERAS_DATA to a folder that holds {' and '.join(FILES)}.")
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in FILES:
            shutil.copyfile(data / name, name)
        page, pictures, failed = run(PAGE.read_text(encoding="utf-8"))
    if not is_check:
        PAGE.write_text(page, encoding="utf-8")
        for path, picture in pictures.items():
            (PAGE.parent / path).write_bytes(picture)
    if failed:
        sys.exit("\n".join(["These conclusions no longer hold, so revise their prose:", *failed]))


if __name__ == "__main__":
    main()
