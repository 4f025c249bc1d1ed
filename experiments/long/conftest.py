import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def field_data():
    return Path(os.environ.get("JAXECO_FIELD_DATA") or pytest.skip("JAXECO_FIELD_DATA is not set"))
