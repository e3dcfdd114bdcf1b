import shutil
import subprocess

import pytest

from fs_keras.export.verification._databases import NotInstalled, temporary_postgresql


@pytest.fixture(scope="session")
def psql():
    """Run a script in a PostgreSQL server that listens only on a temporary socket."""
    try:
        with temporary_postgresql() as run:
            yield run
    except NotInstalled:
        pytest.skip("PostgreSQL is not installed")


@pytest.fixture(scope="session")
def resaved(tmp_path_factory):
    """Open files of one kind in LibreOffice, and return the copies that it saves."""
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    profile = f"-env:UserInstallation={tmp_path_factory.mktemp('profile').as_uri()}"

    def resave(*files, form=None):
        form, folder = form or files[0].suffix[1:], files[0].parent / "resaved"
        command = ["soffice", profile, "--headless", "--convert-to", form, "--outdir", folder]
        subprocess.run([*command, *files], check=True, capture_output=True, timeout=300)
        return [folder / f"{file.stem}.{form.partition(':')[0]}" for file in files]

    return resave
