import json
import os
from pathlib import Path

import numpy as np
import pytest

import rpe
from tests import systems
from tests.estimators.subjects import SUBJECTS, assert_same, dated, readout


@pytest.fixture
def path(tmp_path):
    SUBJECTS["RPE"].after(30).save(tmp_path / "state")
    return tmp_path / "state"


def test_damage_is_refused(path):
    content = path.read_bytes()
    flipped = content[:300] + bytes([content[300] ^ 1]) + content[301:]
    for damaged in (b"", content[:-100], flipped, b"t,u,y\n"):
        path.write_bytes(damaged)
        with pytest.raises(rpe.DataError, match="damaged"):
            rpe.load(path)


def test_a_newer_version_is_refused(path):
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(rpe.DataError, match=r"version 99.*upgrade"):
        rpe.load(path)


def test_another_model_is_refused(path):
    assert rpe.load(path, model=systems.first_order()).samples == 30
    with pytest.raises(rpe.ModelError, match="another model"):
        rpe.load(path, model=systems.first_order(-3))


def test_a_failed_save_leaves_the_old_checkpoint(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        SUBJECTS["RPE"].after(40).save(path)
    assert rpe.load(path).samples == 30
    assert list(path.parent.iterdir()) == [path]


def test_dates_and_their_zone_are_kept(path):
    table = dated(SUBJECTS["RPE"].table)
    table["t"] = table["t"].dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    whole, half = SUBJECTS["RPE"].make(), SUBJECTS["RPE"].make()
    whole.run(table)
    half.run(table[:30])
    half.save(path)
    resumed = rpe.load(path)
    assert str(resumed.forecast(1).mean.index[0]) == str(table["t"][30])
    resumed.run(table[30:])
    assert_same(resumed, whole)


STORED = Path(__file__).with_name("checkpoints")


@pytest.mark.parametrize("name", [*SUBJECTS, "Monitor"])
def test_checkpoints_of_format_version_1_open_and_carry_on(name):
    """Each was saved after 40 samples. A later release may not regenerate them."""
    stored = rpe.load(STORED / f"1 {name}.npz".replace(" ", "_"))
    subject = SUBJECTS["RPE" if name == "Monitor" else name]
    stored.run(subject.table[40:])
    estimator = stored.estimator if name == "Monitor" else stored
    expected = readout(subject.after(len(subject.table)))
    np.testing.assert_allclose(readout(estimator), expected, rtol=1e-4, atol=1e-8)
