"""Numba's translation into LLVM's instructions, with short cuts for what kernels mostly do.

Numba writes some fifty instructions for a loop and thirty for an index, most of them copies to and from the stack.
Each takes time to write, to parse and to optimise away. The short cuts write only those that would remain.
"""

import operator
from collections import Counter
from functools import cache, reduce

from llvmlite.ir import MDValue
from numba import types
from numba.core import analysis, cgutils, errors, ir, lowering
from numba.core.base import _has_loc
from numba.core.callconv import RETCODE_NONE, RETCODE_OK
from numba.np import arrayobj

from streamssm._jit.bodies import BodyLibrary
from streamssm._jit.codegen import Signature, Type, Value, Values
from streamssm._jit.inference import remembering

_RANGE, _RANGE_ITERATOR = types.range_state64_type, types.range_iter64_type
_INDEXED = types.Array, types.CPointer
_wants_location = cache(_has_loc)


def _are_numbers(*kinds: Type) -> bool:
    return all(isinstance(kind, types.Number | types.Boolean) for kind in kinds)


def _alignment(record: types.Record) -> int | None:
    return None if record.aligned else 1


class Lower(lowering.Lower):
    def setup_function(self, description: object) -> None:
        super().setup_function(description)
        set.update(self.function.attributes, self.metadata["attributes"])  # llvmlite's own methods know only some

    def _find_singly_assigned_variable(self) -> None:
        """Finds the variables that need no place on the stack. Numba's are only those that stay within a block."""
        if self.metadata["counts_references"]:
            super()._find_singly_assigned_variable()
            return
        homes = [
            (inst.target.name, label) for label, block in self.blocks.items() for inst in block.find_insts(ir.Assign)
        ]
        counts = Counter(name for name, _ in homes)
        home = {name: label for name, label in homes if counts[name] == 1}
        for label, names in analysis.compute_use_defs(self.blocks).usemap.items():
            for name in names:
                if home.get(name, -1) >= label:  # blocks are written in the order of their labels
                    del home[name]
        self._singly_assigned_vars, self._blk_local_varmap = set(home), dict[str, Value]()

    def lower_block(self, block: ir.Block) -> None:
        for inst in block.body:
            self.loc = inst.loc
            try:
                self.lower_inst(inst)
            except Exception as error:
                error.add_note(f"in {inst}, at {inst.loc}")
                raise
        jumps_back = isinstance(inst, ir.Jump) and self.blkmap[inst.target].is_terminated
        if jumps_back and self.metadata["interleaving"]:
            self._ask_to_interleave(self.metadata["interleaving"])

    def _ask_to_interleave(self, count: int) -> None:
        """Tags the jump that has just closed a loop. LLVM wants a node that begins with itself."""
        hint = self.module.add_metadata(["llvm.loop.interleave.count", cgutils.int32_t(count)])
        loop = MDValue(self.module, [hint], name=str(len(self.module.metadata)))
        loop.operands = loop, hint
        self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def storevar(self, value: Value, name: str, argidx: int | None = None) -> None:
        if self.metadata["counts_references"] or self.context.enable_debuginfo:
            super().storevar(value, name, argidx)
        elif name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def incref(self, kind: Type, value: Value) -> None:
        if self.metadata["counts_references"]:
            super().incref(kind, value)

    def lower_inst(self, inst: ir.Inst) -> None:
        owner = self.typeof(inst.target.name) if isinstance(inst, ir.SetItem | ir.StaticSetItem | ir.SetAttr) else None
        if self.context.enable_debuginfo:
            super().lower_inst(inst)
        elif isinstance(inst, ir.Assign):
            self.storevar(self.lower_assign(self.typeof(inst.target.name), inst), inst.target.name)
        elif isinstance(inst, ir.StaticSetItem) and inst.index_var and isinstance(owner, _INDEXED):
            self.lower_setitem(inst.target, inst.index_var, inst.value, self.fndesc.calltypes[inst])
        elif isinstance(inst, ir.SetAttr) and isinstance(owner, types.Record) and _are_numbers(owner.typeof(inst.attr)):
            field, place = owner.typeof(inst.attr), self._field(inst.target, inst.attr)
            self.context.pack_value(self.builder, field, self._cast_var(inst.value, field), place, _alignment(owner))
        else:
            super().lower_inst(inst)

    def lower_assign(self, kind: Type, inst: ir.Assign) -> Value:
        if isinstance(kind, types.Dispatcher) and (
            isinstance(inst.value, ir.Global | ir.FreeVar) or getattr(inst.value, "op", None) == "getattr"
        ):
            # The type says which kernel it is. Numba's value is an address, which would keep the body out of the cache.
            return self.context.get_dummy_value()
        return super().lower_assign(kind, inst)

    def lower_expr(self, kind: Type, expr: ir.Expr) -> Value:
        if expr.op in ("getattr", "static_getitem", "getiter", "iternext"):
            owner = self.typeof(expr.value.name)
            if expr.op == "getiter" and owner == _RANGE:
                made, *remade = self.func_ir._definitions[expr.value.name]
                if not remade and (step := self._constant_step(made)):
                    return self._iterator(self.loadvar(expr.value.name), step)
            if expr.op == "iternext" and owner == _RANGE_ITERATOR:
                return self._next(kind, self.loadvar(expr.value.name))
            if expr.op == "static_getitem" and expr.index_var and isinstance(owner, _INDEXED):
                return self.lower_getitem(kind, expr, expr.value, expr.index_var, self.fndesc.calltypes[expr])
            if expr.op == "getattr" and isinstance(owner, types.Record) and owner.typeof(expr.attr) == kind:
                place = self._field(expr.value, expr.attr)
                if isinstance(kind, types.NestedArray):
                    return self._nested_array(kind, place)
                return self.context.unpack_value(self.builder, kind, place, _alignment(owner))
            if expr.op == "getattr" and isinstance(owner, types.BaseNamedTuple) and expr.attr in owner.fields:
                field = owner.fields.index(expr.attr)
                self.incref(owner[field], item := self.builder.extract_value(self.loadvar(expr.value.name), field))
                return self.context.cast(self.builder, item, owner[field], kind)
        return super().lower_expr(kind, expr)

    # Calls.

    def lower_binop(self, kind: Type, expr: ir.Expr, operation: object) -> Value:
        signature, exponent = self.fndesc.calltypes[expr], getattr(self.typeof(expr.rhs.name), "literal_value", None)
        if not _are_numbers(*signature.args):
            return super().lower_binop(kind, expr, operation)
        if operation is operator.pow and exponent in (2, 3) and signature.return_type == types.float64:
            base = self._cast_var(expr.lhs, types.float64)
            return self.context.cast(self.builder, reduce(self.builder.fmul, [base] * exponent), types.float64, kind)
        typing = remembering(self.context.typing_context)
        function = typing.resolve_value_type(operation)
        args = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = self._apply(function, typing.resolve_function_type(function, signature.args, {}), args)
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def lower_call(self, kind: Type, expr: ir.Expr) -> Value:
        function, signature = self.typeof(expr.func.name), self.fndesc.calltypes[expr]
        if kind == _RANGE and (step := self._constant_step(expr)):
            return self._range(expr, step)
        if not isinstance(function, types.Function | types.Dispatcher) or isinstance(kind, types.Phantom):
            return super().lower_call(kind, expr)
        args = self.fold_call_args(function, signature, expr.args, expr.vararg, expr.kws)
        callee = function.get_impl_key(signature)
        if isinstance(callee, BodyLibrary) and not isinstance(signature.return_type, types.Optional):
            result = self._call_kernel(callee, args)
        else:
            result = self._apply(function, signature, args)
        if result is None:
            return self.context.get_dummy_value()
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def _apply(self, function: Type, signature: Signature, args: Values) -> Value:
        try:
            build = self.context._defns[function.get_impl_key(signature)].find(signature.args)
        except errors.NumbaNotImplementedError:  # Numba has more places to look in
            build = None
        if build is None or _wants_location(build):
            return self.context.get_function(function, signature)(self.builder, args, self.loc)
        result = build(self.context, self.builder, signature, args)
        self.context.add_linking_libs(getattr(build, "libs", ()))
        return result

    def _call_kernel(self, callee: BodyLibrary, args: Values) -> Value:
        """An exception goes straight to the caller, since kernels catch none."""
        builder, convention, description = self.builder, self.call_conv, callee.description
        function = self.context.declare_function(self.module, description)
        self.library.add_linking_library(callee)
        result = cgutils.alloca_once(builder, function.args[0].type.pointee)
        given = convention._get_arg_packer(description.argtypes).as_arguments(builder, args)
        code = builder.call(function, [result, convention._get_excinfo_argument(builder.function), *given])
        failed = builder.and_(*(builder.icmp_signed("!=", code, fine) for fine in (RETCODE_OK, RETCODE_NONE)))
        with cgutils.if_unlikely(builder, failed):
            builder.ret(code)
        return self.context.get_returned_value(builder, description.restype, builder.load(result))

    # Indices.

    def lower_getitem(self, kind: Type, expr: ir.Expr, owner: ir.Var, index: ir.Var, signature: Signature) -> Value:
        if (place := self._place(owner, index, signature)) is None:
            return super().lower_getitem(kind, expr, owner, index, signature)
        array = signature.args[0]
        is_array = isinstance(array, types.Array)
        item = arrayobj.load_item(self.context, self.builder, array, place) if is_array else self.builder.load(place)
        return self.context.cast(self.builder, item, array.dtype, kind)

    def lower_setitem(self, owner: ir.Var, index: ir.Var, value: ir.Var, signature: Signature) -> None:
        array, _, given = signature.args
        if not _are_numbers(given) or (place := self._place(owner, index, signature)) is None:
            super().lower_setitem(owner, index, value, signature)
            return
        item = self.context.cast(self.builder, self._cast_var(value, given), given, array.dtype)
        if isinstance(array, types.Array):
            arrayobj.store_item(self.context, self.builder, array, item, place)
        else:
            self.builder.store(item, place)

    def _place(self, owner: ir.Var, index: ir.Var, signature: Signature) -> Value | None:
        """The address of one element of a pointer or a contiguous array. None if the index picks anything else."""
        builder, (array, given) = self.builder, signature.args[:2]
        if array != self.typeof(owner.name):
            return None
        if isinstance(array, types.CPointer) and isinstance(given, types.Integer):
            return builder.gep(self.loadvar(owner.name), [self._cast_var(index, given)])
        kinds = list(given) if isinstance(given, types.BaseTuple) else [given]
        if not (isinstance(array, types.Array) and array.layout == "C" and 0 < len(kinds) == array.ndim):
            return None
        if self.context.enable_boundscheck or not all(isinstance(kind, types.Integer) for kind in kinds):
            return None
        fields, value, indices = (
            self.context.data_model_manager[array],
            self.loadvar(owner.name),
            self._cast_var(index, given),
        )
        offset = None
        for axis, kind in enumerate(kinds):
            size = builder.extract_value(value, [fields.get_field_position("shape"), axis])
            i = indices if kind is given else builder.extract_value(indices, axis)
            i = arrayobj.fix_integer_index(self.context, builder, kind, i, size)
            offset = builder.add(builder.mul(offset, size), i) if axis else i
        return builder.gep(fields.get(builder, value, "data"), [offset])

    def _field(self, record: ir.Var, name: str) -> Value:
        """The address of a record's field, or of the first element of an array there."""
        kind = self.typeof(record.name)
        field = kind.typeof(name)
        stored = self.context.get_data_type(field.dtype if isinstance(field, types.NestedArray) else field)
        return cgutils.get_record_member(self.builder, self.loadvar(record.name), kind.offset(name), stored)

    def _nested_array(self, kind: types.NestedArray, data: Value) -> Value:
        model = self.context.data_model_manager[kind]
        sizes = {"nitems": kind.nitems, "itemsize": kind.size, "shape": kind.shape, "strides": kind.strides}
        return model.set(
            self.builder, model.get_value_type()([sizes.get(name) for name in model._fields]), data, "data"
        )

    # Loops. A range is (start, stop, step), and its iterator (the next value's place, stop, step, the count's place).

    def _constant_step(self, call: ir.Expr) -> int | None:
        """The step of a call to `range`, if it is known now."""
        if not isinstance(call, ir.Expr) or call.op != "call" or call.vararg:
            return None
        if getattr(self.typeof(call.func.name), "typing_key", None) is not range:
            return None
        return getattr(self.typeof(call.args[2].name), "literal_value", None) if len(call.args) == 3 else 1

    def _range(self, call: ir.Expr, step: int) -> Value:
        value = self.context.get_value_type(_RANGE)([0, 0, step])
        for field, bound in enumerate(call.args[:2], int(len(call.args) == 1)):
            value = self.builder.insert_value(value, self._cast_var(bound, types.int64), field)
        return value

    def _iterator(self, bounds: Value, step: int) -> Value:
        builder = self.builder
        start, stop = (builder.extract_value(bounds, field) for field in range(2))
        count = builder.sdiv(
            builder.add(builder.sub(stop, start), stop.type(step - step // abs(step))), stop.type(step)
        )
        count = builder.select(builder.icmp_signed(">", count, stop.type(0)), count, stop.type(0))
        value = builder.insert_value(self.context.get_value_type(_RANGE_ITERATOR)([None, 0, step, None]), stop, 1)
        for field, first in ((0, start), (3, count)):
            builder.store(first, place := cgutils.alloca_once(builder, start.type))
            value = builder.insert_value(value, place, field)
        return value

    def _next(self, pair: Type, iterator: Value) -> Value:
        """Compares with the stop, as C would. The count is kept only for those of Numba's functions that read it."""
        builder = self.builder
        place, stop, step, count_place = (builder.extract_value(iterator, field) for field in range(4))
        value = builder.load(place)
        builder.store(builder.add(value, step, flags=["nsw"]), place)
        builder.store(builder.sub(builder.load(count_place), step.type(1)), count_place)
        below, above = (builder.icmp_signed(order, value, stop) for order in "<>")
        is_within = builder.select(builder.icmp_signed(">", step, step.type(0)), below, above)
        return builder.insert_value(builder.insert_value(self.context.get_constant_undef(pair), value, 0), is_within, 1)
