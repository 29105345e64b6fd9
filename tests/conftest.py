import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.processes import Processes
from tests.site import Site

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    folder = os.environ.get("VALLEYFILL_DATA")
    if not folder:
        pytest.skip("needs real data: set VALLEYFILL_DATA to the folder that holds cases/ and data/")
    return Path(folder)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as built:
        yield built
