import pytest

from tests.firmware_bridge.site_meters.bench import Bench


@pytest.fixture
def bench():
    with Bench() as built:
        yield built
