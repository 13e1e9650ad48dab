"""Teaches numba to read a block's fields through its table, and to call through addresses."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numba.np.numpy_support import from_dtype

from rpe.kernels.block import Block, Field

WORD = ir.IntType(64)
CALL = types.UniTuple(types.int64, 2)  # a routine's address and its block's


class BlockType(types.Type):  # type: ignore[misc]
    def __init__(self, block: type[Block]) -> None:
        self.block = block
        super().__init__(name=f"{block.__module__}.{block.__name__}")


register_model(BlockType)(models.OpaqueModel)


def _type_of(field: Field) -> Any:
    if not field.is_numeric:
        return BlockType(field.kind) if issubclass(field.kind, Block) else CALL
    number = from_dtype(field.dtype)
    return types.Array(number, len(field.shape), "C") if field.shape else number


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = BlockType

    def generic_resolve(self, owner: BlockType, name: str) -> Any:
        return _type_of(owner.block.fields[name]) if name in owner.block.fields else None


def _entry(builder: Any, table: Any, slot: int) -> Any:
    entry = builder.load(builder.gep(builder.bitcast(table, WORD.as_pointer()), [WORD(slot)]))
    # Only Python changes a table, so LLVM may hoist these loads out of loops.
    entry.set_metadata("invariant.load", builder.module.add_metadata([]))
    return entry


@lower_getattr_generic(BlockType)
def _get(context: Any, builder: Any, owner: BlockType, table: Any, name: str) -> Any:
    field = owner.block.fields[name]
    kind = _type_of(field)
    address = _entry(builder, table, field.slot)
    if kind == CALL:
        return context.make_tuple(builder, kind, [address, _entry(builder, table, field.slot + 1)])
    if isinstance(kind, BlockType):
        return builder.inttoptr(address, cgutils.voidptr_t)
    number = context.get_value_type(from_dtype(field.dtype))
    data = builder.inttoptr(address, number.as_pointer())
    if not field.shape:
        return builder.load(data)
    shape = [_entry(builder, table, field.slot + 1 + axis) for axis in range(len(field.shape))]
    strides = [WORD(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=WORD(8), meminfo=None
    )
    return array._getvalue()


@lower_setattr_generic(BlockType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (owner, given), (table, value) = signature.args, arguments
    field = owner.block.fields[name]
    value = context.cast(builder, value, given, _type_of(field))
    address = _entry(builder, table, field.slot)
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()))


@intrinsic
def call_address(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns an int64. Arrays go as pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        prototype = ir.FunctionType(WORD, [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)

    return types.int64(address, arguments), generate
