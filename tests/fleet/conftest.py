import contextlib

import pytest

from tests.cli.test_commands import MODEL
from tests.fleet import units
from tests.live.conftest import broker, no_credentials  # noqa: F401


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def own(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("own")):
        return units.own_runs(units.records(), "run", MODEL, *units.QUICK)


@pytest.fixture
def table(here):
    (table := units.interleaved(units.records())).to_csv("fleet.csv", index=False)
    return table
