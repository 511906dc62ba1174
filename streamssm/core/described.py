"""Immutable objects that are copied, shown and saved through their constructor's arguments."""

import copy
import inspect
from collections.abc import Callable, KeysView, Mapping, ValuesView
from functools import cache
from typing import Self, TypeVar

import numpy as np

from streamssm.core.values import show

Arguments = dict[str, object]


class Described:
    """The base of models and of their parts. It remembers the arguments that it was made with."""

    _given: tuple[tuple[object, ...], Arguments]

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        self._given = tuple(map(_frozen, args)), {key: _frozen(value) for key, value in kwargs.items()}
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[object, ...], Arguments]:
        return self._given

    def _remember(self, kind: type, changes: Mapping[str, object]) -> None:
        """Makes copies with these arguments in place of those given, unless a subclass of `kind` takes others."""
        if signature_of(type(self).__init__) is signature_of(kind.__init__):  # type: ignore[misc]
            self._given = (), {name: changes.get(name, value) for name, value in arguments_of(self).items()}

    def _looked_up(self) -> Arguments:
        """Arguments that fix what the object took from another package, which may change. A file holds them too."""
        return {}

    def __reduce__(self) -> tuple[object, ...]:
        return _construct, (type(self), arguments_of(self))

    def __repr__(self) -> str:
        arguments = arguments_of(self)
        required = {name for name, p in signature_of(type(self).__init__).parameters.items() if p.default is p.empty}
        first = next(iter(arguments), None)
        shown = [
            show(v) if name == first and name in required else f"{name}={show(v)}" for name, v in arguments.items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


_Item = TypeVar("_Item", bound=Described)


def arguments_of(item: Described) -> Arguments:
    """The arguments that the item was made with, all by keyword."""
    signature, (args, kwargs), arguments = signature_of(type(item).__init__), item.__getnewargs_ex__(), Arguments()
    for name, value in list(signature.bind(item, *args, **kwargs).arguments.items())[1:]:
        is_mapping = signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        arguments.update(value if is_mapping else {name: value})
    return arguments


def saved_arguments_of(item: Described) -> Arguments:
    """The arguments that make the same item again, whatever has been upgraded meanwhile."""
    return arguments_of(item) | item._looked_up()  # noqa: SLF001


def remade(item: _Item, changes: Mapping[str, object]) -> _Item:
    """A new item of the same class, with some of the arguments changed."""
    return _construct(type(item), {**arguments_of(item), **changes})


@cache
def signature_of(constructor: Callable[..., None]) -> inspect.Signature:
    return inspect.signature(constructor)


def _frozen(value: object) -> object:
    """Guards a description against later changes to the lists, arrays and tables that it was made from."""
    if type(value) is list or type(value) is tuple:
        return type(value)(map(_frozen, value))
    if isinstance(value, KeysView | ValuesView):
        return _frozen(list(value))
    if type(value) is dict:
        return {key: _frozen(item) for key, item in value.items()}
    if hasattr(value, "iloc"):  # a pandas object, whose shallow copy may share its data
        return copy.deepcopy(value)
    return copy.copy(value) if isinstance(value, np.ndarray) else value


_Made = TypeVar("_Made")


def _construct(kind: Callable[..., _Made], arguments: Arguments) -> _Made:
    return kind(**arguments)
