"""Remakes the pictures of the review, the comparison and the tariff's workbook in docs/images.

It needs Chromium, LibreOffice and pdftoppm, and the files of fremotor1 in the folder FS_KERAS_DATA.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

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


def fs_keras(command: str, folder: Path) -> None:
    """Run a command in a folder."""
    places = {"data": Path(os.environ["FS_KERAS_DATA"]).resolve(), "examples": ROOT / "data"}
    words = [word.format(**places) for word in shlex.split(command)]
    subprocess.run([sys.executable, "-m", "fs_keras", *words], cwd=folder, check=True)


def save(picture: Path, name: str) -> None:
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
    save(picture, name)


def main(folder: Path) -> None:
    """Make each report in the folder, and then its picture."""
    for command in (FIT, REVIEW, COMPARE, TARIFF, "export tariff.fsk --out tariff.xlsx"):
        fs_keras(command, folder)
    photograph(folder / "review" / "report.html", "report.png", '<div class="scroll">')
    photograph(folder / "report.html", "comparison.png", "<nav>")
    profile = f"-env:UserInstallation={(folder / 'office').as_uri()}"
    for program in (
        ["soffice", profile, "--headless", "--convert-to", "pdf", "tariff.xlsx"],
        ["pdftoppm", "-png", "-r", "120", "-singlefile", "tariff.pdf", "tariff"],
    ):
        subprocess.run(program, cwd=folder, check=True, capture_output=True)
    save(folder / "tariff.png", "calculator.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
