import pytest

from tests.release.environment import released_bin


@pytest.fixture(scope="session")
def released():
    return released_bin()
