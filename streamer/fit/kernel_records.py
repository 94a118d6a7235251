"""Named tuples that the parts of a kernel pass to each other as a pointer.

numba passes a tuple field by field, and counts a reference to each of its arrays on the way. For
the fit's large tuples, that would be half of all the code to compile. numba's own `StructRef`
cannot be read in a `leaf`.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate

_Record = TypeVar("_Record", bound=tuple[object, ...])


def by_reference(record: _Record) -> _Record:
    """In a kernel, a copy whose fields can be read by name. It cannot be returned to Python."""
    return record


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"reference to {record.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.record


@extending.register_model(_Reference)
class _ReferenceModel(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        members = [("memory", types.MemInfoPointer(types.byte)), ("record", types.voidptr)]
        super().__init__(manager, kind, members)


@extending.infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return dict(zip(kind.record.fields, kind.record.types, strict=True)).get(name)


@extending.lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, kind: _Reference, value: Any, name: str) -> Any:
    record = _address(context, builder, kind.record, builder.extract_value(value, 1))
    index = kind.record.fields.index(name)
    field = builder.load(cgutils.gep_inbounds(builder, record, 0, index))
    return imputils.impl_ret_borrowed(context, builder, kind.record.types[index], field)


@extending.type_callable(by_reference)  # type: ignore[untyped-decorator]
def _type_by_reference(context: Any) -> Any:
    return lambda record: _Reference(record)


@extending.lower_builtin(by_reference, types.BaseNamedTuple)  # type: ignore[untyped-decorator]
def _copy_to_heap(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (record,), (kind,) = arguments, signature.args
    size = context.get_constant(types.uintp, context.get_abi_sizeof(record.type))
    memory = context.nrt.meminfo_alloc_dtor(builder, size, _destructor(context, builder, kind))
    address = context.nrt.meminfo_data(builder, memory)
    context.nrt.incref(builder, kind, record)
    builder.store(record, _address(context, builder, kind, address))
    return cgutils.make_anonymous_struct(builder, [memory, address])


def _address(context: Any, builder: Any, kind: Any, untyped: Any) -> Any:
    return builder.bitcast(untyped, context.get_value_type(kind).as_pointer())


def _destructor(context: Any, caller: Any, kind: Any) -> Any:
    """The function that lets go of a record's arrays, once nothing refers to the record."""
    arguments = cgutils.voidptr_t, cgutils.intp_t, cgutils.voidptr_t
    name = caller.module.get_unique_name("release")
    function = ir.Function(caller.module, ir.FunctionType(ir.VoidType(), arguments), name)
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    context.nrt.decref(
        builder, kind, builder.load(_address(context, builder, kind, function.args[0]))
    )
    builder.ret_void()
    return function
