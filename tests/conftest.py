import pytest
from helpers import EVERY_MODEL, fitted
from hypothesis import settings

import fs_keras as fsk

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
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
