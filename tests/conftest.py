import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of third-party and independently simulated echoes."""
    folder = os.environ.get("SARFLOW_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SARFLOW_DATA does not name the folder of reference echoes")
    return Path(folder).resolve()
