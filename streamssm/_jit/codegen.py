"""The types with which Numba calls the code that builds an intrinsic, and those of pointers."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.types import CPointer, Type, float64, int64
from numba.core.typing import Context, Signature

Typing: TypeAlias = Context
Target: TypeAlias = BaseContext
Builder: TypeAlias = ir.IRBuilder
Value: TypeAlias = ir.Value
Values: TypeAlias = Sequence[ir.Value]
# An intrinsic's signature and the function that writes its instructions; None refuses the arguments' types.
Lowering = tuple[Signature, Callable[[Target, Builder, Signature, Values], Value]] | None
FLOATS, INTEGERS = CPointer(float64), CPointer(int64)

__all__ = ["FLOATS", "INTEGERS", "Builder", "Lowering", "Signature", "Target", "Type", "Typing", "Value", "Values"]
