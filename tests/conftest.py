import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference():
    """The folder of third-party reference files, which the project may not carry."""
    folder = os.environ.get("CCNS_REFERENCE_DATA")
    if not folder:
        pytest.skip("set CCNS_REFERENCE_DATA to the folder of reference files")
    return Path(folder)
