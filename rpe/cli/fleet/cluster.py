"""Where a fleet's shards live: in this process, or one on each worker of a Dask cluster."""

import contextlib
import pickle
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from rpe.cli.fleet.shard import Setup, Shard
from rpe.errors import DataError, Error

POLL = 1.0  # seconds between looks at whether a busy worker is still there
RESTART, PATIENCE = 10.0, 120.0  # seconds to wait for a dead worker's successor, and for any worker


class Lost(Exception):
    """The shard is gone, and must be opened and filled again."""


class Hosts(Protocol):
    count: int

    def open(self, shard: int, setup: Setup) -> None:
        """Make it anew, with no units."""

    def submit(self, shard: int, method: str, *arguments: Any) -> Callable[[], Any]:
        """Begin a call. What is returned waits for its result."""


class Here:
    count = 1

    def open(self, shard: int, setup: Setup) -> None:
        self._shard = Shard(setup)

    def submit(self, shard: int, method: str, *arguments: Any) -> Callable[[], Any]:
        return lambda: getattr(self._shard, method)(*arguments)


class _Seat:
    """A task's result that holds a shard, so that Dask frees it when the run has gone.

    If Dask ever copies it, makes it again or repeats a call, the count of calls shows that.
    """

    def __init__(self) -> None:
        self.shard: Shard | None = None
        self.calls = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Seat, ()


def _call(seat: _Seat, request: bytes) -> bytes | None:
    """As bytes, or Dask would look inside them for tasks."""
    number, setup, method, arguments = pickle.loads(request)
    if number != seat.calls:
        return None
    seat.calls += 1
    try:
        seat.shard = seat.shard or Shard(setup)
        return pickle.dumps(getattr(seat.shard, method)(*arguments))
    except Error as error:
        return pickle.dumps(DataError(str(error)))


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.count = len(self._workers())
        self._addresses: dict[int, str] = {}
        self._seats: dict[int, Any] = {}
        self._calls: dict[int, int] = {}
        self._setups: dict[int, Setup] = {}  # until the first call has brought them

    def _workers(self) -> list[str]:
        try:
            self._client.wait_for_workers(1, PATIENCE)
        except TimeoutError:
            raise DataError(
                f"the cluster has had no worker for {PATIENCE:g} s; start one"
            ) from None
        return sorted(self._client.nthreads())

    def open(self, shard: int, setup: Setup) -> None:
        if self._addresses.pop(shard, None):
            with contextlib.suppress(TimeoutError):
                self._client.wait_for_workers(self.count, RESTART)
        loads = Counter(self._addresses.values())
        address = self._addresses[shard] = min(self._workers(), key=loads.__getitem__)
        self._seats[shard] = self._client.submit(_Seat, workers=[address], pure=False)
        self._calls[shard], self._setups[shard] = 0, setup

    def submit(self, shard: int, method: str, *arguments: Any) -> Callable[[], Any]:
        import cloudpickle

        address, setup = self._addresses[shard], self._setups.pop(shard, None)
        request = cloudpickle.dumps((self._calls[shard], setup, method, arguments))
        self._calls[shard] += 1
        future = self._client.submit(
            _call, self._seats[shard], request, workers=[address], pure=False
        )
        return lambda: self._result(future, address)

    def _result(self, future: Any, address: str) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        while True:
            try:
                answer = future.result(POLL)
                break
            except (KilledWorker, CancelledError):
                if self._client.status != "running":
                    raise DataError("the cluster's scheduler has gone; start again") from None
                raise Lost(address) from None
            except TimeoutError:
                if address not in self._client.nthreads():
                    future.cancel()
                    raise Lost(address) from None
        if answer is None:
            raise Lost(address)
        if isinstance(result := pickle.loads(answer), Error):
            raise result
        return result
