"""Remakes the pictures in docs/images that neither a benchmark nor the tutorial draws.

    python docs/pictures.py           # all of them
    python docs/pictures.py tariff    # or explanations, comparison, tails, reports

The plots are of the examples beside them, except that the tail is that of beMTPL97. The reports
need Chromium, LibreOffice and pdftoppm, and the files of fremotor1 in the folder FS_KERAS_DATA.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import shap
from matplotlib import pyplot as plt
from PIL import Image, ImageOps

import fs_keras as fsk

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
# The commands of docs/current-rates.md.
FREMOTOR1 = "{data}/fremotor1prem0304a.rda --claims {data}/fremotor1sev0304a.rda"
FIT = f"""fit {FREMOTOR1} --id IDpol --group IDpol --period Year --claim-date OccurDate
    --amount Payment --peril Guarantee --premium PremTot --exclude 'Prem*' --where Year=2003
    --covered Windscreen=PremWindscreen --covered Damage=PremDamAll --covered Fire=PremFire
    --covered Theft=PremTheft --model tariff --out 2003.fsk --current
    Windscreen=PremWindscreen,Damage=PremDamAll,Fire=PremFire,Theft=PremTheft,TPL=PremTPLM,Other="""
REVIEW = f"review 2003.fsk {FREMOTOR1} --where Year=2004 --out review"
COLUMNS = "--count ClaimNb --amount ClaimAmount --exposure Exposure"
COMPARE = f"""compare {{examples}}/policies.csv {COLUMNS} --models constant,glm,gbm --folds 5
    --set gbm.max_depth=3 --out ."""
TARIFF = f"""fit {{examples}}/year_2024.csv {COLUMNS} --premium Premium --model tariff
    --set teacher=glm --out tariff.fsk"""


def save_figure(name: str) -> None:
    """Write the current figure, and close it."""
    plt.savefig(IMAGES / f"{name}.png", dpi=110, bbox_inches="tight")
    plt.close()


def explanations() -> None:
    """Draw SHAP values, one policy's price and interactions."""
    book = fsk.datasets.simulate_motor(30_000)
    model = fsk.GBM(random_state=0).fit(book)
    values = fsk.explain(model, book.X[:200], target="cost", background=book.X)
    np.random.seed(0)  # noqa: NPY002, because shap jitters its dots with the global generator
    shap.plots.beeswarm(values, show=False)
    save_figure("shap-beeswarm")
    fsk.plots.breakdown(fsk.price_breakdown(model, book.X[:1], background=book.X))
    save_figure("shap-breakdown")
    joint = fsk.explain(model, book.X[:100], "count", book.X, interactions=True, background_size=20)
    fsk.plots.interactions(joint)
    save_figure("shap-interactions")


def comparison() -> None:
    """Draw the actual and expected frequency by age."""
    book = fsk.datasets.simulate_motor(20_000)
    models = {"constant": fsk.Constant(), "glm": fsk.GLM(), "gbm": fsk.GBM(random_state=0)}
    result = fsk.compare(models, book, folds=3)
    fsk.plots.by_factor(result, "driver_age", "count", ["glm", "gbm"])
    save_figure("comparison-by-age")


def tails() -> None:
    """Draw real held-out claims against the Gamma and against the Pareto tail."""
    train, test = fsk.datasets.load_bemtpl97().split(0.5)
    axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")[1]
    for ax, tail in zip(axes, (None, "pareto"), strict=True):
        fsk.plots.tail(fsk.GLM(tail=tail).fit(train), test, ax)
    axes[1].set_ylabel("")
    save_figure("tails-claims")


def tariff() -> None:
    """Draw a rating table, and the accuracy of tariffs of each size."""
    book = fsk.datasets.simulate_motor(50_000)
    model = fsk.Tariff(monotone={"bonus_malus": 1}, cells=120, random_state=0).fit(book)
    fsk.plots.relativities(model, "driver_age")
    save_figure("tariff-relativities")
    fsk.plots.tariff_curve(model)
    save_figure("tariff-curve")


def run_command(command: str, folder: Path) -> None:
    """Run a command in a folder."""
    places = {"data": Path(os.environ["FS_KERAS_DATA"]).resolve(), "examples": ROOT / "data"}
    words = [word.format(**places) for word in shlex.split(command)]
    subprocess.run([sys.executable, "-m", "fs_keras", *words], cwd=folder, check=True)


def save_screenshot(picture: Path, name: str) -> None:
    """Trim a picture's white margins, and store it with few colours."""
    image = Image.open(picture).convert("RGB")
    image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 24, "white")
    image.quantize(256).save(IMAGES / name, optimize=True)


def photograph(page: Path, name: str, end: str) -> None:
    """Take a screenshot of a report, as far as the first occurrence of the markup `end`."""
    top, picture = page.with_name("top.html"), page.with_name("top.png")
    top.write_text(page.read_text(encoding="utf-8").partition(end)[0], encoding="utf-8")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync
        --disable-background-networking --disable-component-update --hide-scrollbars
        --window-size=1200,2400""".split()  # noqa: SIM905
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={page.parent / 'browser'}", f"--screenshot={picture}"]
    subprocess.run(["chromium", *flags, top.as_uri()], check=True, capture_output=True)
    save_screenshot(picture, name)


def photograph_reports(folder: Path) -> None:
    """Make each report in the folder, and then its picture."""
    for command in (FIT, REVIEW, COMPARE, TARIFF, "export tariff.fsk --out tariff.xlsx"):
        run_command(command, folder)
    photograph(folder / "review" / "report.html", "report.png", '<div class="scroll">')
    photograph(folder / "report.html", "comparison.png", "<nav>")
    profile = f"-env:UserInstallation={(folder / 'office').as_uri()}"
    for program in (
        ["soffice", profile, "--headless", "--convert-to", "pdf", "tariff.xlsx"],
        ["pdftoppm", "-png", "-r", "120", "-singlefile", "tariff.pdf", "tariff"],
    ):
        subprocess.run(program, cwd=folder, check=True, capture_output=True)
    save_screenshot(folder / "tariff.png", "calculator.png")


def reports() -> None:
    """Photograph the review, the comparison and the tariff's workbook."""
    with tempfile.TemporaryDirectory() as folder:
        photograph_reports(Path(folder))


if __name__ == "__main__":
    plt.switch_backend("agg")
    groups = {draw.__name__: draw for draw in (explanations, comparison, tails, tariff, reports)}
    if unknown := [name for name in sys.argv[1:] if name not in groups]:
        sys.exit(f"There are no pictures named {unknown[0]}. Choose from {', '.join(groups)}.")
    for name in sys.argv[1:] or groups:
        groups[name]()
