import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of public records."""
    folder = os.environ.get("RPE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set RPE_DATA to the folder of public records")
    return Path(folder)


@pytest.fixture(scope="session")
def record(data):
    return lambda name: pd.read_csv(data / f"{name}.csv")
