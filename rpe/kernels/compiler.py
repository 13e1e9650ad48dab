"""Kernels and routines.

A kernel is compiled into whatever calls it; called from Python it runs as plain Python. A routine
takes one block and returns a status. It is compiled on first use, cached on disk, and reached by
address, so the driver, each integrator and each algorithm compile once, and only if needed.
"""

import ctypes
import functools
import hashlib
import inspect
import logging
import shutil
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable

from rpe.kernels.block import Block
from rpe.kernels.cache import cache_folder, is_writable
from rpe.kernels.lowering import BlockType, call_address

OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}

AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])
AnyBlock = TypeVar("AnyBlock", bound=Block)

_compiling = threading.Lock()


def kernel(function: AnyFunction) -> AnyFunction:
    return cast(AnyFunction, register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function))


class Call:
    """A routine bound to its block. Python calls it directly, a kernel through `call`."""

    def __init__(self, run: Callable[[], int], address: int, block: Block) -> None:
        self.run, self.block = run, block
        self.addresses = (address, *block.addresses)


def call(bound: Call) -> int:
    return bound.run()


@overload(call, jit_options=OPTIONS, strict=False)
def _call(bound: Any) -> Any:
    return lambda bound: call_address(bound[0], (bound[1],))


class Routine(Generic[AnyBlock]):
    def __init__(self, function: Callable[[AnyBlock], int]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def bind(self, block: AnyBlock) -> Call:
        if numba.config.DISABLE_JIT:
            return Call(np.errstate(all="ignore")(lambda: self.function(block)), 0, block)
        address = self._compiled.address
        entry = ctypes.CFUNCTYPE(ctypes.c_int64)(address)
        return Call(functools.partial(entry, ctypes.c_void_p(*block.addresses)), address, block)

    @functools.cached_property
    def _compiled(self) -> Any:
        name = f"{self.function.__module__}.{self.function.__name__}"
        folder = cache_folder("kernels", _fingerprint(), name)
        writable = is_writable(folder)
        if not (writable and any(folder.rglob("*.nbc"))):
            logging.getLogger("rpe").info("compiling %s", name)
        with _compiling:
            if writable:
                try:
                    return self._compile(folder)
                except Exception:  # a damaged or full cache; a true fault comes again below
                    shutil.rmtree(folder, ignore_errors=True)
            return self._compile(None)

    def _compile(self, folder: Path | None) -> Any:
        block = next(iter(inspect.get_annotations(self.function).values()))
        signature = numba.int64(BlockType(block))
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
        try:
            return numba.cfunc(signature, cache=folder is not None, **OPTIONS)(self.function)
        finally:
            numba.config.CACHE_DIR = usual


@functools.cache
def _fingerprint() -> str:
    """Numba's cache watches one source file, but a routine holds kernels from several."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {__file__}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
