"""The state of every stream in a bank, in arrays whose first axis is the stream."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpe._core.estimator import Estimator
from rpe._jit.block import Block, Vector
from rpe._jit.specialize.arena import address_of, blocks_under
from rpe.errors import ModelError
from rpe.foreign import as_pandas
from rpe.model.model import Model
from rpe.monitoring.ledger import Ledger
from rpe.monitoring.monitor import Monitor

Place = tuple[int, str]  # a block's number, and a field of it
NO_DATE = np.iinfo(np.int64).min


def estimator_of(runner: Any) -> Any:
    return runner.estimator if isinstance(runner, Monitor) else runner


def blocks_of(runner: Any) -> list[Block]:
    """In the same order for every runner of one kind."""
    return blocks_under(estimator_of(runner)._blocks.values())


def named_blocks(runner: Any) -> dict[str, Block]:
    watched = runner._blocks if isinstance(runner, Monitor) else {}
    return estimator_of(runner)._blocks | watched


class Store:
    """`copied` is moved in and out of a runner's blocks; at `pointed`, they are only pointed."""

    def __init__(
        self,
        first: Estimator | Monitor,
        size: int,
        params: dict[str, Vector],
        zeros: Callable[..., Any] = np.zeros,
    ) -> None:
        """`zeros` makes the arrays that are pointed at."""
        self.first, self.size, self.params = first, size, params
        blocks, named = blocks_of(first), named_blocks(first)
        numbers = {id(block): i for i, block in enumerate(blocks)}
        snapshots = [named[name] for name in ("feed", "watch") if name in named]
        self.copied = {
            (numbers[id(b)], "packed"): self._repeat(b.members["packed"]) for b in snapshots
        }
        self.pointed: dict[Place, Any] = {}
        self.arrays: dict[str, Any] = {}  # all that is saved, by a checkpoint's names
        for name, block in named.items():
            for field, array in block.saved_arrays().items():
                if block.fields[field].is_kept:
                    found = self._view(array, blocks)
                else:
                    found = self.pointed[numbers[id(block)], field] = self._repeat(array, zeros)
                self.arrays[f"{name}.{field}"] = found
        feed = estimator_of(first)._feed
        # Untouched zeros take no memory.
        self.buffers = self.pointed[numbers[id(feed)], "buffer"] = zeros((size, *feed.buffer.shape))
        self.buffers[:, : feed.buffered] = feed.buffer[: feed.buffered]

        origin = estimator_of(first)._snapshot()[1]
        self.origins = np.full(size, NO_DATE if origin is None else origin.value)
        self.zone = None if origin is None else origin.tz
        self.ledgers: dict[int, Ledger] = {}  # of the streams that Python has attended to
        if isinstance(first, Monitor):
            watch = named["watch"]
            self.tells_all = self._repeat(watch.members["tells_all"])
            self.copied[numbers[id(watch)], "tells_all"] = self.tells_all
        for stream in range(size if params else 0):
            self._take_own_start(stream, blocks)

    def _repeat(self, array: Any, zeros: Callable[..., Any] = np.zeros) -> Any:
        repeated = zeros((self.size, *array.shape), array.dtype)
        if array.view(np.int64).any():
            repeated[...] = array
        return repeated

    def _view(self, array: Any, blocks: list[Block]) -> Any:
        for (number, field), whole in self.copied.items():
            start = (address_of(array) - address_of(blocks[number].members[field])) // 8
            if 0 <= start <= whole.shape[1] - array.size or not array.size:
                part = whole[:, start : start + array.size] if array.size else whole[:, :0]
                return part.view(array.dtype).reshape(self.size, *array.shape)
        raise AssertionError("a kept field lies outside its memory")

    def _take_own_start(self, stream: int, usual: list[Block]) -> None:
        """Other values change some settings too, such as a prior; those become the stream's own."""
        for number, block in enumerate(blocks_of(self.fresh(stream))):
            for name, array in block.storage.items():
                field, common = block.fields[name], usual[number].members[name]
                if field.is_kept or field.comes_and_goes or name == "backup":
                    continue
                if (number, name) not in self.copied and array.tobytes() != common.tobytes():
                    self.copied[number, name] = self._repeat(common)
                if (number, name) in self.copied:
                    self.copied[number, name][stream] = array

    def fresh(self, stream: int) -> Any:
        """A runner that is set up as this stream's is."""
        if not self.params:
            return copy.copy(self.first)
        estimator = estimator_of(self.first)
        values = {name: float(column[stream]) for name, column in self.params.items()}
        try:
            model = estimator._arguments["model"].with_params(**values)
        except ModelError as error:
            raise ModelError(f"stream {stream}: {error}") from None
        own = estimator._from_arguments(estimator._arguments | {"model": model})
        return own if estimator is self.first else Monitor(own, **self.first._options)  # type: ignore[union-attr]

    def load(self, runner: Any, stream: int) -> None:
        blocks = blocks_of(runner)
        for (number, field), array in self.copied.items():
            blocks[number].members[field][...] = array[stream]

    def point(self, runner: Any, stream: int) -> None:
        """Give the runner all of the stream's state that is not copied."""
        blocks, origin = blocks_of(runner), int(self.origins[stream])
        for (number, field), array in self.pointed.items():
            blocks[number].fields[field].place(blocks[number], array[stream])
        date = None if origin == NO_DATE else pd.Timestamp(origin, tz=self.zone)
        estimator_of(runner)._clock.origin = date
        if isinstance(runner, Monitor) and isinstance(first := self.first, Monitor):
            ledger = self.ledgers.get(stream) or copy.deepcopy(first._attendant.ledger)
            runner._attendant.ledger = ledger

    def unload(self, runner: Any, stream: int) -> None:
        blocks = blocks_of(runner)
        for (number, field), array in self.copied.items():
            array[stream] = blocks[number].members[field]
        if isinstance(runner, Monitor):
            self.ledgers[stream] = runner._attendant.ledger

    def drop_buffers(self) -> None:
        """Once no stream is starting."""
        if self.buffers.size and not self.arrays["feed.revise_at"].any():
            place = next(place for place, array in self.pointed.items() if array is self.buffers)
            self.buffers = self.pointed[place] = self.buffers[:, :0].copy()


def check_params(given: Any, estimator: Estimator, size: int) -> dict[str, Vector]:
    if given is None:
        return {}
    if not isinstance(estimator._arguments.get("model"), Model) or estimator.samples:
        raise ModelError("params needs an estimator that has a model, and has taken no sample")
    given = as_pandas(given)
    if not isinstance(given, Mapping | pd.DataFrame):
        raise ModelError("params must give, by name, each stream's value of a parameter")
    try:
        return {str(name): np.broadcast_to(given[name], size).astype(float) for name in given}
    except (TypeError, ValueError):
        raise ModelError(f"each of params must be one number, or {size}: one a stream") from None
