"""Named tuples that compiled code passes by address.

Numba passes a tuple of arrays as some seven words for each array. With the simplex's dozens of
arrays, that slows every call and doubles the time to compile.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        super().__init__(f"{target.instance_class.__name__}&")
        self.target = target

    @property
    def key(self) -> Any:
        return self.target


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(
            manager, reference, manager[reference.target].get_value_type().as_pointer()
        )


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        field = reference.target[reference.target.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, address, 0, index)
    if isinstance(reference.target[index], types.BaseNamedTuple):
        return address
    return _load_constant(builder, address)


def _load_constant(builder: Any, address: Any) -> Any:
    """Word by word, each declared unchanging, so that LLVM may keep it in a register."""
    kind = address.type.pointee
    if not isinstance(kind, ir.Aggregate):
        word = builder.load(address)
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word
    whole = kind(None)
    for i in range(len(kind.elements)):
        part = _load_constant(builder, cgutils.gep_inbounds(builder, address, 0, i))
        whole = builder.insert_value(whole, part, i)
    return whole


@intrinsic
def by_reference(_: Any, named_tuple: Any) -> Any:
    """A stand-in with the same fields, valid until the caller returns. Not for use in a loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = cgutils.alloca_once(builder, values[0].type)
        builder.store(values[0], address)
        # LLVM cannot see through this call, so it moves no unchanging load above the store.
        declared, name = ir.FunctionType(address.type, [address.type]), "by_reference"
        hide = ir.Function(builder.module, declared, builder.module.get_unique_name(name))
        hide.linkage = "internal"
        hide.attributes.add("noinline")
        hide.attributes.add("optnone")
        ir.IRBuilder(hide.append_basic_block()).ret(hide.args[0])
        return builder.call(hide, [address])

    return _Reference(named_tuple)(named_tuple), generate
