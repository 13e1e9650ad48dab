"""`run_many`: a separate replay for each unit, here or on a Dask cluster."""

import copy
import glob
import os
import pickle
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rpe._core.estimator import Estimator
from rpe.errors import DataError, Error, ModelError, listing, shorten
from rpe.foreign import as_pandas
from rpe.model.schema import Schema
from rpe.model.table import as_frame
from rpe.monitoring.monitor import Monitor
from rpe.scale.store import estimator_of

Reader = Callable[[str], pd.DataFrame]
Result = tuple[tuple[Hashable, ...], dict[str, Any]]  # a unit's labels, and its row
Source = tuple[tuple[Hashable, ...], Any]  # labels, and a table or a path

MOST_TASKS = 500  # into which one table's units are grouped for a cluster


def run_many(
    estimator: Estimator | Monitor,
    data: Any,
    by: str | None = None,
    client: Any = None,
    *,
    read: Reader | None = None,
) -> pd.DataFrame:
    """Replay each unit through its own copy of the estimator or monitor; one row a unit.

    `data` is a table whose column `by` names the units, a dict of tables, or files: a list of
    paths, a folder or a pattern. A file is one unit, or with `by` several, and is read where it is
    run, by `read` or else `streams.read`. `client` is a `distributed.Client`.

    A unit that fails has its `error`, and the estimates from the samples before it.

    >>> import rpe
    >>> table = {"tank": ["a", "b", "a"], "u1": [1, 1, 1], "y": [1, 5, 3]}
    >>> rpe.run_many(rpe.RLS(1), table, by="tank")["params.u1"].round(9).to_dict()
    {'a': 2.0, 'b': 5.0}
    """
    if not isinstance(estimator, Estimator | Monitor):
        raise ModelError(f"run_many needs an estimator or a monitor, not {shorten(estimator)}")
    if client is not None and not hasattr(client, "submit"):
        raise ModelError(f"client must be a distributed.Client, not {shorten(client)}")
    names, sources = _sources(data, by)
    if not sources:
        raise DataError(f"there are no units in {shorten(data)}")
    if client is None:
        results = _replay_all(estimator, sources, by, read)
    else:
        results = _on_cluster(client, estimator, sources, by, read)
    return as_table(results, names)


def as_table(results: list[Result], names: list[str]) -> pd.DataFrame:
    """`names` are those of the labels."""
    labels = [(*label, None)[: len(names)] for label, _ in results]
    index = pd.MultiIndex.from_tuples(labels, names=names)
    table = pd.DataFrame(
        [row for _, row in results], index if names[1:] else index.get_level_values(0)
    )
    table["error"] = pd.Series([row["error"] for _, row in results], table.index, object)
    table["notes"] = pd.Series([row.get("notes", []) for _, row in results], table.index, object)
    return table[[*table.columns.drop(["notes", "error"]), "notes", "error"]]


def _sources(data: Any, by: str | None) -> tuple[list[str], list[Source]]:
    """The names of the labels, and what there is to run."""
    inner = [] if by is None else [by]
    if isinstance(data, str | os.PathLike):
        paths = Path(data).glob("[!.]*") if os.path.isdir(data) else glob.glob(os.fspath(data))
        data = [data] if os.path.isfile(data) else sorted(filter(os.path.isfile, map(str, paths)))
    data = as_pandas(data)
    if isinstance(data, Mapping):
        data = {key: as_pandas(value) for key, value in data.items()}
        if all(isinstance(v, pd.DataFrame | Mapping | str | os.PathLike) for v in data.values()):
            return ["unit", *inner], [((key,), value) for key, value in data.items()]
    elif isinstance(data, Iterable) and not isinstance(data, pd.DataFrame):
        items = [as_pandas(item) for item in data]
        if all(isinstance(item, str | os.PathLike) for item in items):
            return ["file", *inner], [((os.fspath(p),), os.path.abspath(p)) for p in items]
        if all(isinstance(item, pd.DataFrame) for item in items):
            return ["unit", *inner], [((i,), table) for i, table in enumerate(items)]
    if by is None:
        raise DataError("one table needs by=, the column that names each row's unit")
    return inner, _split(data, by, ())


def _split(table: Any, by: str, labels: tuple[Hashable, ...]) -> list[Source]:
    frame = as_frame(table)
    if by in frame.index.names and by not in frame.columns:
        frame = frame.reset_index(by)
    header = Schema((), ()).match(by, list(frame.columns))
    if header is None:
        raise DataError(f"there is no column {by!r} of units; the columns are {listing(frame)}")
    units = frame.groupby(frame[header], sort=False, dropna=False, observed=True)
    return [((*labels, unit), _Unit(part)) for unit, part in units]


class _Unit:
    """A table that is split no further."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table


def _replay_all(
    runner: Any, sources: list[Source], by: str | None, read: Reader | None
) -> list[Result]:
    results = []
    for labels, source in sources:
        try:
            if isinstance(source, str | os.PathLike):
                source = (read or _read)(os.fspath(source))
            units = [(labels, source if isinstance(source, _Unit) else _Unit(source))]
            if by is not None and not isinstance(source, _Unit):
                units = _split(source, by, labels)
        except (OSError, ValueError) as error:
            results.append((labels, {"samples": 0, "error": str(error)}))
        else:
            results += [(own, _replay(runner, unit.table)) for own, unit in units]
    return results


def _read(path: str) -> pd.DataFrame:
    import streams

    return streams.read(path)


def _replay(runner: Any, table: Any) -> dict[str, Any]:
    twin, alarms, problem = copy.copy(runner), [], None
    try:
        alarms = twin.run(table, keep=()).alarms
    except Error as error:
        problem = str(error)
    estimator = estimator_of(twin)
    row = figures_of(estimator)
    if isinstance(twin, Monitor):
        alarms += twin.flush()
        row |= {"alarms": len(alarms), "last_alarm": str(alarms[-1]) if alarms else ""}
    return row | {"notes": estimator.notes, "error": problem}


def figures_of(estimator: Estimator) -> dict[str, Any]:
    row = {name: getattr(estimator, name) for name in ("samples", "skipped", "rejected", "loglik")}
    if estimator.samples:
        row |= {f"params.{name}": value for name, value in estimator.params.items()}
        row |= {f"stderr.{name}": value for name, value in estimator.stderr.items()}
        row |= {f"state.{n}": x for n, x in zip(estimator._states, estimator.state, strict=True)}
    return row


def _on_cluster(
    client: Any, runner: Any, sources: list[Source], by: str | None, read: Reader | None
) -> list[Result]:
    """Each task holds all that it needs, so the scheduler can give a dead worker's to another."""
    import cloudpickle

    step = -(-len(sources) // MOST_TASKS) if isinstance(sources[0][1], _Unit) else 1
    groups = [sources[start : start + step] for start in range(0, len(sources), step)]
    # As bytes, or Dask would look inside for tasks, and the scheduler would build the estimator.
    tasks = (cloudpickle.dumps((runner, group, by, read)) for group in groups)
    futures = [client.submit(_work, task, pure=False, retries=1) for task in tasks]
    results = []
    try:
        for group, future in zip(groups, futures, strict=True):
            if (failure := future.exception()) is None:
                results += future.result()
            else:
                row = {"samples": 0, "error": f"the worker failed: {failure!r}"}
                results += [(labels, row) for labels, _ in group]
    finally:
        client.cancel(futures)
    return results


def _work(task: bytes) -> list[Result]:
    return _replay_all(*pickle.loads(task))
