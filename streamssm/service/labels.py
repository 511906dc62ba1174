"""Labels: which are valid, how they are shown and exported, and how they are matched."""

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

import msgspec

from streamssm.service import limits

Labels: TypeAlias = tuple[tuple[str, str], ...]  # sorted by name

_NAME = re.compile(r"[a-zA-Z_][a-zA-Z0-9_]*")
_MATCHER = re.compile(r'([a-zA-Z_]\w*)\s*(=~|!~|!=|=)\s*("(?:[^"\\]|\\.)*"|(?:[^\s,{}"]|\{[\d,]*\})*)')


def labels_of(given: Mapping[str, str]) -> Labels:
    """As in Prometheus, a label with an empty value is no label."""
    return tuple(sorted(pair for pair in given.items() if pair[1]))


def check_name(name: str) -> None:
    if len(name) > limits.LABEL_NAME:
        raise ValueError(f"a label's name is longer than the limit of {limits.LABEL_NAME} characters")
    if not _NAME.fullmatch(name) or (name.startswith("__") and name != "__name__"):
        raise ValueError(f"{name!r} is not a label's name: use letters, digits and _, and start with no digit or __")


def check_size(labels: Labels) -> None:
    if len(labels) > limits.LABELS:
        raise ValueError(f"a series has {len(labels):,} labels, and the limit is {limits.LABELS}")
    for name, value in labels:
        if len(value) > limits.LABEL_VALUE:
            raise ValueError(f"the label {name!r} is longer than the limit of {limits.LABEL_VALUE:,} characters")


def digest(*parts: object) -> str:
    """An id that depends on these JSON data alone."""
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).hexdigest()


def exported(labels: Mapping[str, str], own: Mapping[str, str], reserved: Collection[str] = ()) -> dict[str, str]:
    """The service's `own` labels, and a series' labels under names that every version of Prometheus takes.

    `__name__` becomes `metric`. A name that is taken gets the prefix `exported_`, as it would in a scrape.
    """
    result = dict(own)
    for name, value in labels.items():
        if name == "__name__":
            result["metric"] = value
            continue
        if not _NAME.fullmatch(name):
            name = re.sub(r"\W|^\d", "_", name, flags=re.ASCII)
        while (
            name in result or name in reserved or name.startswith("__") or (name == "metric" and "__name__" in labels)
        ):
            name = f"exported_{name}"
        result[name] = value
    return result


class Matcher(msgspec.Struct, frozen=True, forbid_unknown_fields=True, rename="camel"):
    """A condition on one label, as in Alertmanager's silences. A label that is absent counts as empty."""

    name: str
    value: str
    is_regex: bool = False
    is_equal: bool = True

    def __post_init__(self) -> None:
        check_size(((self.name, self.value),))
        if self.is_regex:
            if re.search(r"(?<!\\)\)[*+{]", self.value):  # matching could take for ever
                raise ValueError(f"{self.value!r:.60} repeats a group, which a matcher may not do")
            try:
                re.compile(self.value)
            except (re.error, RecursionError, OverflowError) as error:
                raise ValueError(f"{self.value!r:.60} is not a regular expression: {error}") from None

    def matches(self, labels: Mapping[str, str]) -> bool:
        value = labels.get(self.name, "")
        return self.is_equal == (bool(re.fullmatch(self.value, value)) if self.is_regex else value == self.value)


def read_matchers(text: str) -> tuple[list[Matcher], list[str]]:
    """The matchers in text such as `job="api", zone=~"eu-.*"`, and its other words."""
    matchers = []
    for name, sign, value in _MATCHER.findall(text):
        if value.startswith('"'):
            value = re.sub(r'\\(["\\n])', lambda found: "\n" if found[1] == "n" else found[1], value[1:-1])
        matchers.append(Matcher(name, value, "~" in sign, "!" not in sign))
    if len(matchers) > limits.MATCHERS:
        raise ValueError(f"there are {len(matchers)} matchers, and the limit is {limits.MATCHERS}")
    return matchers, re.findall(r"[^\s,{}]+", _MATCHER.sub(" ", text))


class Search:
    """Matchers that must all hold, and words that must each occur in a label or in the watch's name."""

    def __init__(self, text: str) -> None:
        self._matchers, words = read_matchers(text)
        self._words = [word.casefold() for word in words]

    def finds(self, watch: str, labels: Mapping[str, str]) -> bool:
        if not self._matchers and not self._words:
            return True
        labels = {**labels, "watch": watch}
        text = " ".join(f"{name} {value}" for name, value in labels.items()).casefold()
        return all(word in text for word in self._words) and all(one.matches(labels) for one in self._matchers)
