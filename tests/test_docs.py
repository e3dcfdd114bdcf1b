import re
import runpy

import pytest
from helpers import ROOT

STUDY = runpy.run_path(str(ROOT / "benchmarks" / "study.py"))


@pytest.mark.parametrize("page", STUDY["PAGES"], ids=lambda page: page.name)
def test_figures_are_the_saved_results_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert STUDY["with_results"](text) == text
    assert not re.search(r"-->\n<!-- end -->", text)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
