"""What every estimator promises."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import rpe
from rpe._core.estimator import Estimator
from tests.estimators.subjects import ARRAYS, COUNT, SUBJECTS, assert_same, dated, readout

few = settings(max_examples=6)
cut = st.integers(0, COUNT - 1)


@pytest.fixture(params=SUBJECTS, scope="module")
def subject(request):
    return SUBJECTS[request.param]


def test_no_estimator_is_exempt():
    public = [getattr(rpe, name) for name in rpe.__all__]
    estimators = {c for c in public if isinstance(c, type) and issubclass(c, Estimator)}
    assert estimators == {type(s.make()) for s in SUBJECTS.values()}


@few
@given(cuts=st.lists(cut, max_size=4))
def test_any_chunking_gives_the_same_numbers(subject, cuts):
    whole, chunked = subject.make(), subject.make()
    expected = whole.run(subject.table).to_frame()
    edges = [0, *sorted(cuts), COUNT]
    parts = [chunked.run(subject.table[a:b]) for a, b in itertools.pairwise(edges)]
    assert_array_equal(np.vstack([part.to_frame() for part in parts]), expected)
    assert_same(whole, chunked)


def test_the_trajectory_is_what_update_shows(subject):
    history, estimator = subject.make().run(subject.table), subject.make()
    for k, sample in enumerate(zip(*subject.arrays, strict=True)):
        assert estimator.update(*sample) is None
        assert history.params.iloc[k].to_dict() == estimator.params
        assert history.stderr.iloc[k].to_dict() == estimator.stderr
        assert_array_equal(history.state_sd.iloc[k], np.sqrt(np.diag(estimator.state_cov)))
        for name in ("gain", "state", "prediction", "innovation"):
            assert_array_equal(getattr(history, name).iloc[k], getattr(estimator, name).ravel())
    assert_array_equal(history.params.index, subject.table["t"])


def test_every_form_of_data_means_the_same(subject):
    table, (y, u, t) = subject.table, subject.arrays
    expected = subject.after(COUNT)
    for arguments in (
        (y, u, t),
        (y.tolist(), u[:, 0].tolist(), t.tolist()),
        (table.to_dict("list"),),
        (table.to_dict("records"),),
        (table.set_index("t"),),
        (table.rename(columns=str.upper).assign(note="text"),),
        (table.astype("Float64"),),
    ):
        estimator = subject.make()
        estimator.run(*arguments, keep=())
        assert_same(estimator, expected)
    for rows in (table.to_dict("records"), [row for _, row in table.iterrows()]):
        estimator = subject.make()
        for row in rows:
            estimator.update(row)
        assert_same(estimator, expected)


def test_dates_count_from_the_first_sample(subject):
    table = subject.table
    table["t"] = (table["t"] - table["t"][0]).round(3)
    by_number, by_date, by_row, by_text = (subject.make() for _ in range(4))
    by_number.run(table)
    table = dated(table)
    history = by_date.run(table.set_index("t"))
    for _, row in table.set_index("t").iterrows():
        by_row.update(row)
    by_text.run(table.assign(t=table["t"].map(pd.Timestamp.isoformat)))
    assert (history.innovation.index == table["t"]).all()
    assert_allclose(readout(by_date), readout(by_number), rtol=1e-5, atol=1e-9)
    assert_same(by_row, by_date)
    assert_same(by_text, by_date)


@few
@given(at=cut, how=st.sampled_from(["save", "pickle", "copy", "deepcopy"]))
def test_a_twin_carries_on_identically(subject, tmp_path_factory, at, how):
    original, path = subject.after(at), tmp_path_factory.mktemp("twin") / "state"
    original.save(path)
    twin = {
        "save": lambda: rpe.load(path),
        "pickle": lambda: pickle.loads(pickle.dumps(original)),
        "copy": lambda: copy.copy(original),
        "deepcopy": lambda: copy.deepcopy(original),
    }[how]()
    assert type(twin) is type(original)
    assert_same(twin, original)
    twin.run(subject.table[at:])
    assert_same(twin, subject.after(COUNT))
    assert_same(original, subject.after(at))


def test_reset_forgets_everything(subject):
    estimator = subject.make()
    estimator.run(dated(subject.table))
    estimator.reset()
    assert_same(estimator, subject.make())
    estimator.run(subject.table)
    assert_same(estimator, subject.after(COUNT))


@few
@given(
    at=cut,
    column=st.integers(0, 2),
    value=st.sampled_from([np.inf, -np.inf, "broken", 1j]),
)
def test_a_bad_sample_is_named_and_changes_nothing(subject, at, column, value):
    table = subject.table.astype(object)
    table.iloc[at, column] = value
    estimator = subject.make()
    for attempt in (lambda: estimator.run(table), lambda: estimator.update(table.iloc[at])):
        with pytest.raises(rpe.DataError, match=f"sample {at}: ") as caught:
            attempt()
        assert caught.value.sample == at
        assert_same(estimator, subject.after(at))
    estimator.run(subject.table[at:])
    assert_same(estimator, subject.after(COUNT))


def test_time_may_stand_still_but_not_run_backwards(subject):
    estimator, (y, u, t) = subject.after(20), subject.arrays
    with pytest.raises(rpe.DataError, match="sample 20: time runs backwards"):
        estimator.update(y[20], u[20], t[18])
    assert_same(estimator, subject.after(20))
    estimator.update(y[19], u[19], t[19])
    assert estimator.samples == 21


@pytest.mark.parametrize("at", [0, 1, 20])
def test_an_overflow_is_undone(subject, at):
    estimator, (y, u, t) = subject.after(at), subject.arrays
    with pytest.raises(rpe.DivergenceError) as caught:
        estimator.update(np.full_like(y[at], 1e200), u[at], t[at])
    assert caught.value.sample == at
    assert_same(estimator, subject.after(at))
    estimator.run(subject.table[at:])
    assert_same(estimator, subject.after(COUNT))


def test_wrong_shapes_and_missing_columns_are_refused(subject):
    estimator, table, (y, u, t) = subject.make(), subject.table, subject.arrays
    for attempt, words in (
        (lambda: estimator.update([1.0, 2.0, 3.0], u[0]), "y has the shape"),
        (lambda: estimator.update(y[0], [1.0, 2.0]), "u has the shape"),
        (lambda: estimator.update(y[0]), "u is missing"),
        (lambda: estimator.update(y[0], u[0], [1, 2]), "one time"),
        (lambda: estimator.run(y, u[1:], t), f"u has {COUNT - 1}"),
        (lambda: estimator.run(y, u, t[1:]), "one time for each"),
        (lambda: estimator.run(y.T, u, t), "y has the shape"),
        (lambda: estimator.run(table.iloc[:, :-1]), f"the columns are 't', '{table.columns[1]}'"),
    ):
        with pytest.raises(rpe.DataError, match=words):
            attempt()
    assert_same(estimator, subject.make())


def test_a_missing_reading_teaches_nothing(subject):
    (y, u, t), before = subject.arrays, subject.after(40)
    for blank in (None, [None] * y.shape[1], np.full(y.shape[1], np.nan)):
        estimator = copy.copy(before)
        estimator.update(blank, u[40], t[40])
        trend = {"b": estimator.params["b"]} if subject is SUBJECTS["RPE trend"] else {}  # goes on
        assert (estimator.params, estimator.loglik) == (before.params | trend, before.loglik)
        assert np.isnan(estimator.innovation).all() and np.isfinite(estimator.prediction).all()


def test_a_missing_input_holds_and_samples_before_the_first_are_skipped(subject):
    if not subject.make()._holds_inputs:
        pytest.skip("a regression skips such rows; see its own tests")
    gappy, held = subject.table, subject.table
    gappy.iloc[[0, 1, 30, 31], 1] = np.nan
    held.iloc[[30, 31], 1] = held.iloc[29, 1]
    one, other = subject.make(), subject.make()
    history = one.run(gappy)
    other.run(held[2:])
    assert (one.samples, one.skipped) == (COUNT, 2)
    assert history.prediction.iloc[:2].isna().all(axis=None)
    assert_array_equal(readout(one)[2:], readout(other)[2:])


def test_returned_arrays_are_no_aliases(subject):
    estimator, (y, u, t) = subject.make(), subject.arrays
    estimator.run(y, u, t)
    assert_array_equal(np.c_[t, u, y], subject.table)
    for name in ARRAYS:
        getattr(estimator, name)[...] = 7
    estimator.params.clear()
    assert_same(estimator, subject.after(COUNT))


def test_loglik_sums_the_innovations_densities(subject):
    estimator = subject.after(30)
    total = estimator.loglik
    for sample in list(zip(*subject.arrays, strict=True))[30:]:
        estimator.update(*sample)
        if (seen := ~np.isnan(estimator.innovation)).any():
            spread = estimator.innovation_cov[np.ix_(seen, seen)]
            total += multivariate_normal(cov=spread).logpdf(estimator.innovation[seen])
        for covariance in (estimator.param_cov, estimator.state_cov):
            assert_allclose(covariance, covariance.T, rtol=1e-12)
            assert (np.linalg.eigvalsh(covariance) >= -1e-12).all()
    assert estimator.loglik == pytest.approx(total)


def test_a_forecast_changes_nothing_and_starts_with_the_next_prediction(subject):
    estimator, table = subject.after(60), subject.table
    ahead = estimator.forecast(table[60:])
    assert_same(estimator, subject.after(60))
    assert list(ahead.mean) == list(ahead.sd) == list(table.columns[2:])
    assert_array_equal(ahead.sd.index, table["t"][60:])
    estimator.update(table.iloc[60])
    assert_allclose(ahead.mean.iloc[0], estimator.prediction, rtol=1e-6)
    assert (ahead.sd > 0).all(axis=None)


def test_keep_chooses_the_history(subject):
    assert subject.make().run(subject.table, keep=()).to_frame().empty
    some = subject.make().run(subject.table, keep=["innovation"])
    assert some.prediction.empty and len(some) == len(some.innovation) == COUNT
    with pytest.raises(rpe.ModelError, match="did you mean 'params'"):
        subject.make().run(subject.table, keep=["param"])


def test_a_checkpoint_does_not_grow_with_the_stream(subject, tmp_path):
    estimator, (y, u, _), sizes = subject.make(), subject.arrays, []
    for repeats in (45, 200):
        estimator.run(np.tile(y, (repeats, 1)), np.tile(u, (repeats, 1)), keep=())
        estimator.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[0] == sizes[1]
