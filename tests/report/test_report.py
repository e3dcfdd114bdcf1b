import base64
import html
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import quick_model

import fs_keras as fsk
from fs_keras.report._answers import _share
from fs_keras.report._leaderboard import conclusions

matplotlib.use("agg")
pytestmark = pytest.mark.xdist_group("report")
COLUMN, LEVEL, MODEL = "<script>alert(1)</script>", "$é_1^$ & <b>", "_my <i>$glm$"


@pytest.fixture(scope="module")
def result(book):
    X = book.X[["driver_age", "fuel"]].rename(columns={"fuel": COLUMN})
    X[COLUMN] = X[COLUMN].cat.rename_categories({"diesel": LEVEL})
    models = {MODEL: fsk.GLM(dependent=True), "gbm": quick_model("gbm"), "bad": fsk.GLM(penalty=-1)}
    return fsk.compare(models, fsk.Portfolio(X, book.y, book.exposure, name="<Kfz>"))


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    result.save(folder)
    return folder / "report.html"


def test_names_show_as_typed_in_the_page_and_its_plots(page):
    text = page.read_text(encoding="utf-8")
    assert "<script" not in text
    assert all(name in html.unescape(text) for name in (COLUMN, LEVEL, MODEL, "bad failed"))
    plots = [
        ElementTree.fromstring(base64.b64decode(p)) for p in re.findall(r'base64,([^"]+)', text)
    ]
    labels = {node.text for plot in plots for node in plot.iter() if node.tag.endswith("}text")}
    assert {COLUMN, LEVEL, MODEL} <= labels


@pytest.mark.parametrize(
    ("verdicts", "told"),
    [
        (["worse", "best", None], "b is the most accurate"),
        (["tie", "best", "tie"], "The leader is b, but its lead over a and c could be"),
        ([None, "best", None], "only b was scored"),
    ],
)
def test_a_winner_is_named_only_if_it_beats_every_rival(verdicts, told):
    table = pd.DataFrame({"cost_gap": [0, 0, 1], "cost_verdict": verdicts}, list("abc"))
    assert told in " ".join(conclusions(table)["cost"])


def test_nothing_is_loaded_from_a_network(page):
    assert not re.search(r"https?:|href=(?!.#)|url\(|@import", page.read_text(encoding="utf-8"))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_draws_every_picture(page, tmp_path):
    # The report allows no script, so a frame around it reports what the browser made of it.
    (tmp_path / "probe.html").write_text(
        f'<iframe src="{page.as_uri()}" onload="const d = this.contentDocument; document.title = '
        "[d.scripts.length, d.images.length, [...d.images].filter(i => i.naturalWidth).length]"
        '"></iframe>'
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ] + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path}",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    scripts, images, drawn = map(int, re.search("<title>(.*)</title>", dom)[1].split(","))
    assert scripts == 0
    assert images == drawn >= 15


def test_a_model_keeps_its_colour_and_lines_show_the_data(result):
    axes = [
        fsk.plots.lorenz(result),
        fsk.plots.calibration(result),
        fsk.plots.by_factor(result, COLUMN),
    ]
    colours = {line.get_color() for ax in axes for line in ax.lines if line.get_label() == "gbm"}
    assert colours == {result.colours["gbm"]} != {result.colours[MODEL]}
    totals = result.test.y.assign(years=result.test.exposure).groupby(result.test.X[COLUMN]).sum()
    assert np.allclose(axes[2].lines[0].get_ydata(), totals["count"] / totals.years)
    matplotlib.pyplot.close("all")


def test_shares_of_exposure_have_no_ticks_past_one_hundred_percent():
    rng = np.random.default_rng(0)
    model = quick_model("fused").fit(rng.uniform(size=(500, 1)) > 0.9, rng.poisson(1, 500))
    ax = fsk.plots.relativities(model, "x0")
    assert 50 <= ax.figure.axes[1].get_yticks().max() <= 100
    matplotlib.pyplot.close("all")


def test_a_few_policies_are_not_rounded_to_none():
    assert [*map(_share, (0, 0.002, 0.25, 0.998, 1))] == [
        "0%",
        "under 1%",
        "25%",
        "over 99%",
        "100%",
    ]
