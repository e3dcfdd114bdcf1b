import sys

import pytest
from helpers import EVERY_MODEL, fitted
from hypothesis import Phase, settings

import fs_keras as fsk
from fs_keras.cli import main

PHASES = set(Phase) - {Phase.explain}  # which reruns a failing example for minutes
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, phases=PHASES
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def book():
    """2,000 policies with about 600 claims."""
    return fsk.datasets.simulate_motor(2000, frequency=0.45, random_state=1)


@pytest.fixture(scope="session")
def large_book():
    return fsk.datasets.simulate_motor(20_000, frequency=0.5, random_state=2)


@pytest.fixture(params=EVERY_MODEL)
def name(request):
    return request.param


@pytest.fixture
def model(name, book):
    return fitted(name, book)


@pytest.fixture
def command_line(tmp_path, monkeypatch, capfd):
    """Run a command in this process, in `tmp_path`. Return its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(command):
        monkeypatch.setattr(sys, "argv", ["fs-keras", *command.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capfd.readouterr()

    return run
