"""Shorter code for what kernels do most: indexing, slicing, counting loops and references.

numba's own code for these serves every layout and step, and makes up a third of all that LLVM has
to read. These forms mean the same, and anything else is left to numba.
"""

from typing import Any

from numba import types
from numba.core import cgutils, compiler_machinery, lowering, typed_passes
from numba.core.runtime.nrtdynmod import incref_decref_ty
from numba.np.arrayobj import load_item, store_item

# Positions of the fields of numba's array and of its range iterator.
_MEMORY, _ITEMS, _DATA, _SHAPE = 0, 2, 4, 5
_NEXT, _STOP, _STEP = 0, 1, 2


def _is_vector(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C"


class _ShortLower(lowering.Lower):  # type: ignore[misc]
    def lower_getitem(self, result: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, index_kind = self.typeof(value.name), types.unliteral(self.typeof(index.name))
        if _is_vector(kind) and index_kind == types.intp and result == kind.dtype:
            return load_item(self.context, self.builder, kind, self._address(value, index))
        if _is_vector(kind) and index_kind == types.slice2_type and result == kind:
            view = self._view(self.loadvar(value.name), self.loadvar(index.name))
            self.incref(kind, view)
            return view
        return super().lower_getitem(result, expr, value, index, signature)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        kind, index_kind = self.typeof(target.name), types.unliteral(self.typeof(index.name))
        if _is_vector(kind) and index_kind == types.intp and self.typeof(value.name) == kind.dtype:
            item, address = self.loadvar(value.name), self._address(target, index)
            return store_item(self.context, self.builder, kind, item, address)
        return super().lower_setitem(target, index, value, signature)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        if expr.op == "getiter" and self.typeof(expr.value.name) == types.range_state64_type:
            return self._iterator(self.loadvar(expr.value.name), result)
        if expr.op == "iternext" and self.typeof(expr.value.name) == types.range_iter64_type:
            return self._next(self.loadvar(expr.value.name), result)
        is_len = expr.op == "call" and getattr(self.typeof(expr.func.name), "typing_key", 0) is len
        if is_len and isinstance(self.typeof(expr.args[0].name), types.Array):
            return self.builder.extract_value(self.loadvar(expr.args[0].name), [_SHAPE, 0])
        return super().lower_expr(result, expr)

    def incref(self, kind: Any, value: Any) -> None:
        if not self._count_reference("NRT_incref", kind, value):
            super().incref(kind, value)

    def decref(self, kind: Any, value: Any) -> None:
        if not self._count_reference("NRT_decref", kind, value):
            super().decref(kind, value)

    def delvar(self, name: str) -> None:
        if self._has_references(self.typeof(name)):
            super().delvar(name)

    def _has_references(self, kind: Any) -> bool:
        model = self.context.data_model_manager[kind]
        return bool(self.context.enable_nrt and model.contains_nrt_meminfo())

    def _count_reference(self, name: str, kind: Any, value: Any) -> bool:
        """False if that is left to numba, which takes the whole value apart to find its memory."""
        if not self._has_references(kind):
            return True
        if is_array := isinstance(kind, types.Array):
            function = cgutils.get_or_insert_function(self.module, incref_decref_ty, name)
            self.builder.call(function, [self.builder.extract_value(value, _MEMORY)])
        return is_array

    def _address(self, vector: Any, index: Any) -> Any:
        builder, array = self.builder, self.loadvar(vector.name)
        at = self._from_start(self.loadvar(index.name), builder.extract_value(array, [_SHAPE, 0]))
        return builder.gep(builder.extract_value(array, _DATA), [at])

    def _from_start(self, index: Any, length: Any) -> Any:
        """A negative index counts from the end."""
        is_negative = self.builder.icmp_signed("<", index, index.type(0))
        return self.builder.select(is_negative, self.builder.add(index, length), index)

    def _clipped(self, value: Any, lowest: Any, highest: Any) -> Any:
        builder = self.builder
        value = builder.select(builder.icmp_signed("<", value, lowest), lowest, value)
        return builder.select(builder.icmp_signed(">", value, highest), highest, value)

    def _view(self, array: Any, limits: Any) -> Any:
        builder, length = self.builder, self.builder.extract_value(array, [_SHAPE, 0])
        start, stop = (self._from_start(builder.extract_value(limits, i), length) for i in (0, 1))
        start = self._clipped(start, length.type(0), length)
        count = builder.sub(self._clipped(stop, start, length), start)
        data = builder.gep(builder.extract_value(array, _DATA), [start])
        for field, value in ((_ITEMS, count), (_DATA, data), ([_SHAPE, 0], count)):
            array = builder.insert_value(array, value, field)
        return array

    def _iterator(self, limits: Any, kind: Any) -> Any:
        """It has no count of the steps left, so only `_next` can use it."""
        builder, iterator = self.builder, self.context.get_constant_null(kind)
        start, stop, step = (builder.extract_value(limits, i) for i in range(3))
        position = cgutils.alloca_once_value(builder, start)
        for field, value in ((_NEXT, position), (_STOP, stop), (_STEP, step)):
            iterator = builder.insert_value(iterator, value, field)
        return iterator

    def _next(self, iterator: Any, kind: Any) -> Any:
        builder = self.builder
        position, stop, step = (builder.extract_value(iterator, i) for i in (_NEXT, _STOP, _STEP))
        value = builder.load(position)
        builder.store(builder.add(value, step, flags=["nsw"]), position)
        rises = builder.icmp_signed(">", step, step.type(0))
        is_below, is_above = (builder.icmp_signed(way, value, stop) for way in "<>")
        pair = builder.insert_value(self.context.get_constant_null(kind), value, 0)
        return builder.insert_value(pair, builder.select(rises, is_below, is_above), 1)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    """The pass that turns typed Python into LLVM's language."""

    _name = "short_lowering"
    lowering_class = _ShortLower
