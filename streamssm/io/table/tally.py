"""The count of all that a reader passes over, so that nothing is left out in silence."""

from collections import Counter

from streamssm.io.messages import counted, listed, log, quoted
from streamssm.io.table.chunk import ABSENT, Rows
from streamssm.io.table.layout import Layout

_SHOWN_FAULTS = 10


class Tally:
    """`passed` counts the rows that gave no observation, by what they were. `report` logs the totals.

    A `live` input may never end, so there a count is also logged when it passes 1, 10, 100 and so on.
    """

    def __init__(self, live: bool, layout: Layout) -> None:
        self._live, self._titles = live, layout.titles
        self.passed = +Counter({"row of units": layout.units})
        self.bad_rows = 0
        self._absent = Counter[str]()
        self._reported = Counter[str]()

    def see(self, passed: Counter[str]) -> None:
        is_due = any(_passes_a_power(self.passed[what], count) for what, count in passed.items())
        self.passed += passed
        if self._live and is_due:
            self._report_passed(" so far")

    def skip(self, line: int, reason: str) -> None:
        self.bad_rows += 1
        if self.bad_rows <= _SHOWN_FAULTS:
            last = "; any more are only counted" * (self.bad_rows == _SHOWN_FAULTS)
            log.warning(f"skipping line {line}: {reason}{last}")

    def see_absent(self, rows: Rows, index: int, name: str) -> None:
        """Warns of records that lack a field that is read, since it may have been renamed."""
        lines = [line for line, row in zip(rows.lines, rows.cells, strict=True) if row[index] is ABSENT]
        if _passes_a_power(before := self._absent[name], len(lines)):
            others = f" but has {listed(rows.new_names)}" if rows.new_names else ""
            earlier = f", as in {counted(before, 'earlier row')}" * bool(before)
            log.warning(f"line {lines[0]} lacks {quoted(name)}{others}; it is read as missing{earlier}")
        self._absent[name] += len(lines)

    def counts(self) -> dict[str, int]:
        """All the rows that were left out, by what they were."""
        return dict(self.passed + Counter({"title": self._titles, "bad row": self.bad_rows}))

    def report(self) -> None:
        self._report_passed("")
        for name, count in self._absent.items():
            if count > 1:
                log.warning(f"{counted(count, 'row')} lacked {quoted(name)}, which was read as missing")
        if self.bad_rows:
            log.warning(f"skipped {counted(self.bad_rows, 'bad row')}")

    def _report_passed(self, when: str) -> None:
        if self.passed != self._reported:
            self._reported = self.passed.copy()
            log.warning("passed over " + ", ".join(counted(n, what) for what, n in self.passed.items()) + when)


def _passes_a_power(before: int, more: int) -> bool:
    """Whether a count that grows by `more` reaches the next of 1, 10, 100 and so on."""
    return more > 0 and (before == 0 or len(str(before + more)) > len(str(before)))
