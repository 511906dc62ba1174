"""Labels that carry the series' names, such as level[north], and that their numbered forms, level[0], still find."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self, SupportsIndex, TypeVar

_Value = TypeVar("_Value")
Axes = Mapping[str, Sequence[Sequence[str]]]  # for some arrays by name, the labels along their first axes


class Aliased(tuple[str, ...]):
    """Names, in which `index` and `in` also find each one's alias."""

    aliases: dict[str, str]

    def __new__(cls, names: Sequence[str], aliases: Mapping[str, str] | None = None) -> Self:
        self = super().__new__(cls, names)
        self.aliases = dict(aliases or {})
        return self

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (isinstance(name, str) and name in self.aliases)

    def index(self, name: str, *limits: SupportsIndex) -> int:
        return super().index(self.aliases.get(name, name), *limits)


class AliasedList(list[str]):
    """A list of names, in which `index` and `in` also find each one's alias."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(names)
        self.aliases = aliases_of(names)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (isinstance(name, str) and name in self.aliases)

    def index(self, name: str, *limits: SupportsIndex) -> int:
        return super().index(self.aliases.get(name, name), *limits)


class AliasedDict(dict[str, _Value]):
    """A mapping whose values are also found by the aliases of their keys."""

    def __init__(self, items: Mapping[str, _Value], aliases: Mapping[str, str]) -> None:
        super().__init__(items)
        self.aliases = dict(aliases)

    def __missing__(self, name: str) -> _Value:
        if name not in self.aliases:
            raise KeyError(name)
        return self[self.aliases[name]]


def subscript(place: Sequence[int], axes: Sequence[Sequence[str]] = ()) -> str:
    """An entry's place as "[north, 0]", by the labels of the first axes and the numbers of the others."""
    return f"[{', '.join(axes[k][i] if k < len(axes) else str(i) for k, i in enumerate(place))}]" if place else ""


def aliased(names: Sequence[str], numbered_names: Sequence[str]) -> tuple[str, ...]:
    """The names, each with its numbered form as an alias.

    If the series are called 1 and 2, level[1] could mean either, so the numbered forms then stand alone.
    """
    aliases = {old: new for old, new in zip(numbered_names, names, strict=True) if old != new}
    return Aliased(names, aliases) if aliases and aliases.keys().isdisjoint(names) else tuple(numbered_names)


def keyed(names: Sequence[str], values: Iterable[_Value]) -> dict[str, _Value]:
    """The values by these names and by their aliases."""
    items = dict(zip(names, values, strict=True))
    return AliasedDict(items, aliases) if (aliases := aliases_of(names)) else items


def numbered(names: Sequence[str]) -> list[str]:
    """The numbered form of each name."""
    forms = {name: alias for alias, name in aliases_of(names).items()}
    return [forms.get(name, name) for name in names]


def aliases_of(names: Sequence[str]) -> dict[str, str]:
    return names.aliases if isinstance(names, Aliased | AliasedList) else {}
