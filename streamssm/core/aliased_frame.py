"""A data frame whose labels can also be looked up by their aliases. Only code that has pandas imports this."""

from collections.abc import Mapping

import pandas as pd


class AliasedFrame(pd.DataFrame):
    """`frame[...]` and `frame.loc[...]` take aliases too. Whatever is made from it is a plain data frame."""

    _metadata = ["aliases"]  # noqa: RUF012 (pandas names it)
    aliases: Mapping[str, str] = {}

    def __getitem__(self, key: object) -> object:
        return super().__getitem__(self.resolved(key))

    @property
    def loc(self) -> "_Locator":
        return _Locator(self, super().loc)

    def resolved(self, key: object) -> object:
        if type(key) is list or type(key) is tuple:
            return type(key)(map(self.resolved, key))
        if isinstance(key, str) and key in self.aliases and key not in self.columns and key not in self.index:
            return self.aliases[key]
        return key


class _Locator:
    def __init__(self, frame: AliasedFrame, locator: "pd.core.indexing._LocIndexer") -> None:
        self._frame, self._locator = frame, locator

    def __getitem__(self, key: object) -> object:
        return self._locator[self._frame.resolved(key)]

    def __setitem__(self, key: object, value: object) -> None:
        self._locator[self._frame.resolved(key)] = value

    def __call__(self, axis: object = None) -> object:
        return self._locator(axis)

    def __getattr__(self, name: str) -> object:
        return getattr(self._locator, name)
