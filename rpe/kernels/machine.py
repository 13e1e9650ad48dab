"""Machine code: made by LLVM, kept on disk between runs, and loaded into this process."""

import contextlib
import hashlib
import json
import logging
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

_compiling = threading.RLock()


class Code:
    """Loaded functions, and the `traits` that their compiler noted."""

    def __init__(self, content: bytes) -> None:
        header, _, code = content.partition(b"\n")
        self.traits: dict[str, Any] = json.loads(header)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        return int(self._engine.get_function_address(function))


def target_machine() -> Any:
    """For any processor of this architecture, so that machines may share a cache."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)


def fingerprint(sources: Iterable[Path]) -> str:
    digest = hashlib.sha256(f"{llvmlite.__version__} {llvm.get_process_triple()}".encode())
    for source in sorted(sources):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def cached_code(what: str, key: str, build: Callable[[], tuple[Any, dict[str, Any]]]) -> Code:
    """The code stored under `key`, or else that of the LLVM module and traits from `build`.

    A file starts with its checksum. One that is damaged, or that another process is still
    writing, is compiled again, and one that cannot be written is done without.
    """
    folder = Path(os.environ.get("RPE_CACHE") or platformdirs.user_cache_dir("rpe"))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"
    with _compiling:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return Code(stored[32:])
        logging.getLogger("rpe").info("compiling %s", what)
        module, traits = build()
        machine = target_machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        content = json.dumps(traits).encode() + b"\n" + bytes(machine.emit_object(module))
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            path.write_bytes(hashlib.sha256(content).digest() + content)
        return Code(content)
