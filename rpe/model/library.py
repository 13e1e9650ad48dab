"""Machine code for a structure: from memory, else from the disk, else compiled."""

import contextlib
import functools
import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from rpe.atomic import replacing
from rpe.kernels.cache import cache_folder, is_writable
from rpe.model.structure import Structure


class Library:
    def __init__(self, content: bytes) -> None:
        header, _, code = content.partition(b"\n")
        traits = json.loads(header)
        self.linear: bool = traits["linear"]
        self.exact: bool = traits["exact"]
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        return int(self._engine.get_function_address(function))


@functools.cache
def library_for(structure: Structure) -> Library:
    key = hashlib.sha256(f"{_fingerprint()} {structure!r}".encode()).hexdigest()
    path = cache_folder("models") / key
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return Library(stored[32:])
    content = _compile(structure)
    if is_writable(path.parent):
        with contextlib.suppress(OSError), replacing(path) as file:
            file.write(hashlib.sha256(content).digest() + content)
    return Library(content)


def _compile(structure: Structure) -> bytes:
    logging.getLogger("rpe").info("compiling the model's equations")
    # Sympy is slow to import, and a warm cache does without it.
    from rpe.model.codegen import write_module
    from rpe.model.derivatives import derive

    functions, traits = derive(structure)
    machine = _machine()
    module = llvm.parse_assembly(write_module(functions, structure.tables))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return json.dumps(traits).encode() + b"\n" + bytes(machine.emit_object(module))


def _machine() -> Any:
    """For any processor of this architecture, so that a cache may be shared."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)


@functools.cache
def _fingerprint() -> str:
    digest = hashlib.sha256(f"{llvmlite.__version__} {llvm.get_process_triple()}".encode())
    for name in ("codegen.py", "derivatives.py", "library.py"):
        digest.update(Path(__file__).with_name(name).read_bytes())
    return digest.hexdigest()
