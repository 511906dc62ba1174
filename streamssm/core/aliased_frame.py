"""A data frame whose labels can also be looked up by their aliases. Only code that has pandas imports this."""

from collections.abc import Mapping

import pandas as pd

from streamssm.core.types import Json


class AliasedFrame(pd.DataFrame):
    """`frame[...]` and `frame.loc[...]` take aliases too. Whatever is made from it is a plain data frame."""

    _metadata = ["aliases"]  # noqa: RUF012 (pandas names it)
    aliases: Mapping[str, str] = {}

    def __getitem__(self, key: Json) -> Json:
        return super().__getitem__(self.resolved(key))

    @property
    def loc(self) -> Json:
        return _Locator(self, super().loc)

    def resolved(self, key: Json) -> Json:
        if type(key) is list or type(key) is tuple:
            return type(key)(map(self.resolved, key))
        is_alias = isinstance(key, str) and key in self.aliases and key not in self.columns and key not in self.index
        return self.aliases[key] if is_alias else key


class _Locator:
    def __init__(self, frame: AliasedFrame, locator: Json) -> None:
        self._frame, self._locator = frame, locator

    def __getitem__(self, key: Json) -> Json:
        return self._locator[self._frame.resolved(key)]

    def __setitem__(self, key: Json, value: Json) -> None:
        self._locator[self._frame.resolved(key)] = value

    def __call__(self, axis: Json = None) -> Json:
        return self._locator(axis)

    def __getattr__(self, name: str) -> Json:
        return getattr(self._locator, name)
