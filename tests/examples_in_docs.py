"""Runs the Python blocks and the fs-keras commands of the README and the docs: `make examples`."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, run_python

BLOCKS = {
    page.name: re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if page.name != "tutorial.md"
}


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    for line in (
        "".join(code for kind, code in BLOCKS[page] if kind == "sh")
        .replace("\\\n", "")
        .splitlines()
    ):
        if line.startswith("fs-keras"):
            run_python("-m", "fs_keras", *shlex.split(line, comments=True)[1:], cwd=tmp_path)
    script = "".join(code for kind, code in BLOCKS[page] if kind == "python")
    assert (
        "Traceback" not in run_python("-c", script, cwd=tmp_path, env={"MPLBACKEND": "agg"}).stderr
    )


@pytest.mark.real_data
def test_the_tutorial_runs_and_its_conclusions_hold():
    if not Path(os.environ["FS_KERAS_DATA"], "fremotor1prem0304a.rda").expanduser().exists():
        pytest.skip("FS_KERAS_DATA does not hold fremotor1")
    run_python(ROOT / "docs" / "run_tutorial.py", "--check")
