"""A Dask cluster on this machine that serves no HTTP.

Dask has no setting for that: without a dashboard, its scheduler and each worker still serve
their status, logs and metrics.
"""

import contextlib
import logging
import signal
from typing import Any

from dask.system import CPU_COUNT
from distributed import Nanny, Scheduler, SpecCluster, Worker
from distributed.worker_memory import parse_memory_limit

HOST = "127.0.0.1"


class _Scheduler(Scheduler):
    def start_http_server(self, *_: Any, **__: Any) -> None:
        pass


class _Worker(Worker):
    def start_http_server(self, *_: Any, **__: Any) -> None:
        # Ctrl-C reaches the whole process group, and the command still needs its workers to stop.
        with contextlib.suppress(ValueError):
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def local_cluster() -> Any:
    """With a process for each core, which is started again if it dies."""
    limit = parse_memory_limit("auto", 1, CPU_COUNT, logger=logging.getLogger("rpe"))
    options = {"worker_class": _Worker, "nthreads": 1, "memory_limit": limit}
    quiet = {"host": HOST, "dashboard": False}
    nanny = {"cls": Nanny, "options": options | quiet | {"silence_logs": logging.ERROR}}
    scheduler = {"cls": _Scheduler, "options": quiet | {"port": 0, "dashboard_address": None}}
    cluster: Any = SpecCluster
    return cluster(dict.fromkeys(range(CPU_COUNT), nanny), scheduler, silence_logs=logging.ERROR)
