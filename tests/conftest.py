import pytest
from hypothesis import settings

import covrisk as cr
from covrisk.parallel import single_threaded
from tests.support import BANK_MODEL

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread_for_each_test_process():
    with single_threaded():
        yield


@pytest.fixture(scope="session")
def bank():
    return cr.simulate_bank(1)


@pytest.fixture(scope="session")
def fit(bank):
    return BANK_MODEL.fit(bank.data())


@pytest.fixture(scope="session")
def boot(fit):
    return cr.bootstrap(fit, 199, seed=1)
