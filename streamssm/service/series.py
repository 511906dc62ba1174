"""A watched series, and the rows that come for a watch."""

from dataclasses import dataclass
from typing import NamedTuple

from streamssm.core.types import Array
from streamssm.io.prometheus import series_text
from streamssm.service.labels import Labels


class Rows(NamedTuple):
    """Row i has the labels `labels[line[i]]`. `time` counts microseconds since 1970."""

    labels: list[Labels]
    line: Array
    time: Array
    value: Array


@dataclass(slots=True, eq=False)
class Series:
    """What one monitor watches: a line of values, or in a joint watch all the lines that share `labels`.

    `id` follows from the watch and the labels, so links last. `number` is never used twice, and is the key in a bank.
    `members` has the full labels of each line, and `names` tells those of a joint series apart.
    """

    number: int
    id: str
    labels: Labels
    members: tuple[Labels, ...]
    learnt: bool  # whether its history has been taken
    heard: float  # when it last had a value, by its watch's clock
    names: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        return str(self.number)


def member_names(shared: Labels, members: tuple[Labels, ...]) -> tuple[str, ...]:
    """The shortest names that differ: the value of one label if that is enough, or else all the labels that vary."""
    common = set(shared) if len(members) == 1 else set(members[0]).intersection(*members)
    own = [tuple(pair for pair in labels if pair not in common) for labels in members]
    if len({name for labels in own for name, _ in labels}) == 1 and all(own):
        return tuple(labels[0][1] for labels in own)
    return tuple(map(series_text, own))
