"""Which rows of a new input a ledger has read before.

An input with times is one of three things, and its opening rows show which.

- It *repeats* the rows that were read, in their order, from some row on: the same file, grown. Rows are passed over one
  for one, and all after the last are new, whatever their times.
- It *overlaps* them in another way: an export sorted by key, or with revised values. Each key's rows are passed over up
  to that key's latest time.
- It is *new*: a rotated log. Nothing is passed over, though it begins in the same second or at an earlier time.
"""

from collections import Counter
from enum import Enum

import numpy as np

from streamssm.core.errors import Code
from streamssm.core.types import Array
from streamssm.io.errors import InputError
from streamssm.io.messages import option
from streamssm.io.table import Chunk
from streamssm.runtime.batch import key_list
from streamssm.runtime.ledger import NOT_KEPT, Count, Latest, Ledger, checksum, digests, head_of, last_content

_MANY_ROWS = 16  # more than are late, or the same by chance, at the start of a new input
_SEVERAL = 3
_COMMON = 0.1  # if this share of rows are copies of others, a single match proves nothing
_LONGEST_RUN = 64
_MOST_UNDOUBTED = 1_000_000  # after so many new rows, an input is new though some key has not come yet


class Kind(Enum):
    UNKNOWN = "unknown"
    REPEATS = "repeats"
    OVERLAPS = "overlaps"
    NEW = "new"


class Replay:
    """Sorts one input's rows into old and new, by what the ledger held when the input was opened.

    `provisional` says that the ledger's last row came from an unfinished line, `same_file` that the input starts with
    the bytes of the last one, and `in_order` that the state cannot take late rows.

    Attributes
    ----------
    passed : int
        The rows that were passed over so far.
    unseen : int
        Those among them that were never read, but are too late to take.
    corrects : bool
        Whether the first new row is the finished form of the provisional one.
    start : (int, int) or None
        What `Ledger.begin_input` takes, if it is known.
    """

    def __init__(self, ledger: Ledger, *, provisional: bool, same_file: bool, in_order: bool) -> None:
        self._recent, self._spans, self._total = ledger.recent, ledger.spans, ledger.rows
        self._latest, self._inputs = dict(ledger.latest), ledger.inputs
        self._unknown_key = Latest(ledger.floor, 2**32, 2**62)  # it may have expired
        self._earliest = np.concatenate([self._spans[:, 0], self._recent["time"], [np.inf]]).min()
        self._has_refused = ledger.has_refused
        self._provisional, self._same_file, self._in_order = provisional, same_file, in_order
        self.kind = Kind.UNKNOWN if self._latest or ledger.rows else Kind.NEW
        self.passed = self.unseen = 0
        self.corrects = self.is_confirmed = False
        self.start: tuple[int, int] | None = None
        self._is_first, self._undoubted = True, 0
        self._next = 0  # while the input repeats: the number of the row that should come
        self._unmatched_stamps = Counter(self._recent["stamp"].tolist())
        self._unmatched_contents = Counter(self._recent["content"].tolist())
        self._since_latest: Counter[str] = Counter()
        self._caught_up: set[str] = set()

    def needs_opening(self, rows: Chunk) -> bool:
        """Whether `fresh` should be given these rows together with those that follow."""
        if self.kind is not Kind.UNKNOWN:
            return False
        return (self._is_first and self._provisional) or bool((self._marks(rows)[0] >= digests(rows)["time"]).any())

    def fresh(self, rows: Chunk) -> Chunk:
        """Those of the input's next rows that were not read before."""
        if self.kind is Kind.NEW and not self._is_first:
            return rows
        seen, keep = digests(rows), np.ones(len(rows), bool)
        if self._is_first:
            self.start = self._total, int(seen["content"][0])
            if self.kind is Kind.UNKNOWN and (row := self._aligned(seen)) is not None:
                self.kind, self._next, self.start = Kind.REPEATS, row, (row, self.start[1])
            self._is_first = False
        if self.kind is Kind.UNKNOWN:
            self.kind = self._judged(rows, seen)
            self.start = None if self.kind is Kind.OVERLAPS else self.start
        done = self._pass_repeats(rows, seen) if self.kind is Kind.REPEATS else 0
        keep[:done] = False
        if self.kind is Kind.OVERLAPS:
            keep[done:] = self._sort_by_time(rows[done:], seen[done:])
        self.passed += len(rows) - int(keep.sum())
        return rows[keep]

    def finish(self) -> None:
        """The input has ended."""

    def _marks(self, rows: Chunk) -> tuple[Array, Array]:
        """For each row, its key's latest time and the content of the first row at that time."""
        keys = [""] if rows.keys is None else rows.keys.tolist()
        marks = [self._latest.get(key, self._unknown_key) for key in keys]
        times, firsts = (np.broadcast_to([mark[i] for mark in marks], len(rows)) for i in (0, 1))
        return np.where([key in self._caught_up for key in keys], -np.inf, times), firsts

    def _is_forgotten(self, times: Array) -> Array:
        """Whether a row at each time could have been read without being among the recent ones."""
        begun = np.searchsorted(self._spans[:, 0], times, "right")
        return (times < self._earliest) | (times <= np.append(-np.inf, self._spans[:, 1])[begun])

    def _aligned(self, seen: Array) -> int | None:
        """The number of the row from which the input repeats, if it does."""
        ours, theirs = self._recent["content"], seen["content"]
        offset = self._total - len(ours)
        for row, content in self._inputs:
            is_cut = self._provisional and self._same_file and row == self._total - 1
            common = min(len(theirs), self._total - row - self._provisional)
            agrees = row < offset or np.array_equal(ours[row - offset :][:common], theirs[:common])
            if is_cut or (content == theirs[0] and agrees):
                return row
        for size in (len(ours), len(ours) - 1)[: 1 + self._provisional]:
            for end in (np.flatnonzero(theirs == ours[size - 1]) + 1)[::-1].tolist() if size > 0 else ():
                common = min(end, size)
                matches = np.array_equal(ours[size - common : size], theirs[end - common : end])
                if matches and not self._is_chance(seen[end - common : end]):
                    return offset + size - end
        return None

    def _is_chance(self, run: Array) -> bool:
        """Whether the stream is given to sending such a run twice: rows at one time, and then the same again."""
        if np.ptp(run["time"]):
            return False
        ours, lag = self._recent["content"], min(len(run), _LONGEST_RUN)
        copies = np.append(0, np.cumsum(ours[lag:] == ours[:-lag]))
        return bool((copies[lag:] - copies[:-lag] == lag).any())

    def _judged(self, rows: Chunk, seen: Array) -> Kind:
        """Whether an input that does not repeat overlaps or is new, by each key's rows up to its latest time."""
        times, (latest, firsts) = seen["time"], self._marks(rows)
        doubtful, first_at_latest, reached = np.zeros(len(rows), bool), np.zeros(len(rows), bool), set[str]()
        moved_on = set[str]()
        for row, (key, gap) in enumerate(zip(key_list(rows), (times - latest).tolist(), strict=True)):
            if gap > 0:
                moved_on.add(key)
            elif key not in moved_on:
                doubtful[row], first_at_latest[row] = True, gap == 0 and key not in reached
                if gap == 0:
                    reached.add(key)
        if not doubtful.any():
            self._caught_up |= moved_on & self._latest.keys()
            self._undoubted += len(rows)
            are_all_past = len(self._caught_up) == len(self._latest) and self._unknown_key.time == -np.inf
            return Kind.NEW if are_all_past or self._undoubted > _MOST_UNDOUBTED else Kind.UNKNOWN
        earlier = doubtful & (times < latest)
        matched = np.isin(seen["content"], self._recent["content"])
        known = earlier & np.isin(seen["stamp"], self._recent["stamp"])
        forgotten = earlier & ~known & self._is_forgotten(times)
        votes = matched[known], (seen["content"] == firsts)[first_at_latest]  # the latest values may all be revised
        copies = len(self._recent) - len(np.unique(self._recent["content"]))
        is_telling = copies < _COMMON * len(self._recent) or known.sum() >= _MANY_ROWS
        # Rows of a new log match here and there by chance, but not all of them, nor most of several.
        are_matched = matched.all() or matched[doubtful].sum() >= max(_SEVERAL, doubtful.sum() / 2)
        overlaps = (
            (firsts[doubtful] == NOT_KEPT).any()
            or forgotten.sum() >= _MANY_ROWS
            or (is_telling and are_matched)
            or (is_telling and any(len(vote) and vote.mean() >= 0.5 for vote in votes))
            or (earlier.any() and ((forgotten & (times >= self._earliest)) | matched).all())
            or (self._in_order and known.sum() >= _MANY_ROWS)
        )
        return Kind.OVERLAPS if overlaps else Kind.NEW

    def _pass_repeats(self, rows: Chunk, seen: Array) -> int:
        """How many rows at the top go on repeating. Where they stop, the input becomes of another kind."""
        count = min(len(rows), self._total - self._next)
        latest = self._marks(rows[:count])[0]
        places = np.arange(self._next, self._next + count) - (self._total - len(self._recent))
        expected = self._recent["content"][np.maximum(places, 0)]
        times = seen["time"][:count]
        # A key that expired and came back has a latest time that may lie before a row that it had earlier.
        could_be_old = (times <= latest) | self._is_forgotten(times)
        agrees = np.where(places < 0, could_be_old, seen["content"][:count] == expected)
        done = count if agrees.all() else int(agrees.argmin())
        self._next += done
        recent = seen[:done][places[:done] >= 0]
        self._unmatched_stamps.subtract(recent["stamp"].tolist())
        self._unmatched_contents.subtract(recent["content"].tolist())
        keys, at_latest = key_list(rows[:done]), seen["time"][:done] == latest[:done]
        if self._since_latest or at_latest.any():
            for key, is_at_latest in zip(keys, at_latest.tolist(), strict=True):
                self._count(key, is_at_latest)
        self.corrects = done < count and self._provisional and self._next == self._total - 1
        if self._next == self._total or self.corrects:
            self.kind, self.is_confirmed = Kind.NEW, True
        elif done < count:
            self.kind, self.start = Kind.OVERLAPS, None
        return done

    def _count(self, key: str, is_at_latest: bool) -> None:
        """Counts a key's rows from its latest time on. After as many as were read, the rest are new."""
        if is_at_latest or key in self._since_latest:
            self._since_latest[key] += 1
            if self._since_latest[key] >= self._latest.get(key, self._unknown_key).rows:
                self._caught_up.add(key)
                self.is_confirmed = True

    def _sort_by_time(self, rows: Chunk, seen: Array) -> list[bool]:
        """Whether each row of an overlapping input is new."""
        answers, contents = [], self._unmatched_contents
        columns = key_list(rows), seen.tolist(), self._is_forgotten(seen["time"]).tolist()
        for key, (time, stamp, content), is_forgotten in zip(*columns, strict=True):
            if is_recent := contents.get(content, 0) > 0:
                contents[content] -= 1
            answers.append((key in self._caught_up or self._is_new(key, time, stamp, is_forgotten)) and not is_recent)
        return answers

    def _is_new(self, key: str, time: float, stamp: int, is_forgotten: bool) -> bool:
        latest = self._latest.get(key, self._unknown_key).time
        if time > latest:
            if key in self._latest and not self._has_refused:
                self._caught_up.add(key)
            return True
        is_old = is_forgotten or time == latest or self._unmatched_stamps[stamp] > 0
        if stamp in self._unmatched_stamps:
            self._unmatched_stamps[stamp] -= 1
        if is_old:
            self._count(key, time == latest)
        self.unseen += not is_old and self._in_order
        return not (is_old or self._in_order)


class CountedReplay:
    """As `Replay`, for a file without times. It must start with all the rows that were read, or else be known as new.

    With `may_be_new`, a file whose first rows differ from those that were read is taken as a rotated one.
    """

    unseen = 0
    is_confirmed = True

    def __init__(self, count: Count, *, provisional: bool, may_be_new: bool) -> None:
        self._count, self._provisional, self._may_be_new = Count.restore(count.export()), provisional, may_be_new
        self._checksum = self.passed = 0
        self.corrects = self.is_new_file = False

    def needs_opening(self, rows: Chunk) -> bool:
        return False

    def fresh(self, rows: Chunk) -> Chunk:
        count = self._count
        if self._may_be_new and not self.passed:
            firm = count.head[: count.rows - self._provisional]
            self.is_new_file |= any(ours != theirs for ours, theirs in zip(firm, head_of(rows), strict=False))
            self._may_be_new = False
        n = 0 if self.is_new_file or self.corrects else min(len(rows), count.rows - self.passed)
        if n:
            but_last = checksum(rows.y[: n - 1], self._checksum)
            self._checksum = checksum(rows.y[n - 1 : n], but_last)
            if self.passed + n == count.rows:
                if self._provisional and but_last == count.checksum_but_last:
                    self.corrects = last_content(rows[:n]) != count.last
                elif self._checksum != count.checksum:
                    raise self._other_file("starts with other rows than")
            n -= self.corrects
            self.passed += n
        return rows[n:]

    def finish(self) -> None:
        if self.passed < self._count.rows and not (self.is_new_file or self.corrects):
            raise self._other_file("is shorter than")

    def _other_file(self, how: str) -> InputError:
        return InputError(
            f"the file {how} the {self._count.rows:,} that the state has taken; if all of its rows are new, say so "
            f"with {option('all_new', True)}, or give it a time column",
            code=Code.OTHER_INPUT,
        )
