"""Any way of cutting, growing, rotating and replaying an input, with kills between, ends as one unbroken run does."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm
from streamssm.core.checkpoints import snapshot_of
from streamssm.io.table import Settings
from streamssm.runtime import Expiry, FileStore, KeyedState, Runner, Sink, TableSource

HEADER = "time,host,y\n"


class Killed(Exception):
    pass


class Record(Sink):
    """Keeps the rows and the events, and raises once it has had `lifetime` rows: nothing is saved after that."""

    def __init__(self):
        self.rows, self.events, self.lifetime = [], [], np.inf

    def write(self, batch, result):
        keys = [None] * len(batch) if batch.rows.keys is None else batch.rows.keys
        self.rows += zip(keys, batch.rows.y.tolist(), strict=True)
        self.events += [event.to_dict() for event in result.events]
        self.lifetime -= len(batch)
        if self.lifetime < 0:
            raise Killed


def run(path, state, record, keyed=True, expire_after=None):
    settings = Settings(column="y", key="host" if keyed else None)
    with FileStore(state) as store, TableSource(path, settings) as source:
        item = ssm.MonitorBank(false_alarm_every=100) if keyed else ssm.Monitor(false_alarm_every=100)
        start = store.load() or KeyedState(item, expiry=expire_after and Expiry(expire_after))
        Runner(start, source, [record], store, commit_every=0 if record.lifetime < np.inf else 9).run()


def held(state):
    """Each stream's snapshot."""
    item = ssm.load(state)
    return {key: snapshot_of(item[key]) for key in item} if isinstance(item, ssm.MonitorBank) else snapshot_of(item)


def stream(seed, n):
    """Rows with many or few to a second, some of them late, and at times one that is dated years ahead."""
    rng = np.random.default_rng(seed)
    seconds = (rng.random(n) < rng.choice([0.02, 0.5, 1.0])).cumsum() - 9 * (rng.random(n) < rng.choice([0, 0.03]))
    seconds[rng.integers(n, size=rng.integers(3))] += 10**9
    stamps = np.datetime64("2024-01-01T00:00:00") + seconds
    hosts = rng.zipf(1.5, n) % rng.choice([1, 3, 20])
    return [f"{t},h{host},{y:.9f}\n" for t, host, y in zip(stamps, hosts, 50 + rng.standard_t(2, n), strict=True)]


def deliver(rows, chance, folder, take):
    """Writes the rows to a log in random ways, and calls `take(path, may_kill)` after each."""
    log, start, end = folder / "log.csv", 0, 0
    while end < len(rows):
        way = chance.choice(["grow", "grow", "half a line", "rotate", "rename", "overlap", "whole", "old"])
        before, end = end, min(len(rows), end + chance.choice([1, 2, 7, len(rows) // 9, len(rows) // 3]))
        if way == "rename" and before:  # the old file gets more rows first, which no run has seen
            middle = chance.randint(before, end - 1)
            log.write_text(HEADER + "".join(rows[start:middle]))
            log.rename(folder / "log.csv.1")
            start = middle
        elif way == "old" and before:
            first = chance.randrange(before)
            (folder / "old.csv").write_text(HEADER + "".join(rows[first : chance.randint(first + 1, before)]))
            take(folder / "old.csv", False)
        else:
            start = {"rotate": before, "overlap": chance.randint(0, before), "whole": 0}.get(way, start)
        text = HEADER + "".join(rows[start:end])
        if way == "half a line":
            log.write_text(text[: -chance.randint(1, 11)])
            take(log, False)
        log.write_text(text)
        take(log, True)
        (folder / "log.csv.1").unlink(missing_ok=True)


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(s, marks=pytest.mark.slow) for s in range(8, 140))])
def test_any_delivery_ends_as_one_unbroken_run(tmp_path, seed):
    chance = random.Random(seed)
    rows, keyed = stream(seed, chance.choice([40, 400, 4000])), chance.random() < 0.6
    options = {"keyed": keyed, "expire_after": chance.choice([None, "20s"]) if keyed else None}
    (tmp_path / "whole.csv").write_text(HEADER + "".join(rows))
    run(tmp_path / "whole.csv", tmp_path / "whole", whole := Record(), **options)
    parts = Record()

    def take(path, may_kill):
        if may_kill and chance.random() < 0.3:
            parts.lifetime = chance.randrange(1 + len(rows) // 20)
            with suppress(Killed):
                run(path, tmp_path / "parts", parts, **options)
        parts.lifetime = np.inf
        run(path, tmp_path / "parts", parts, **options)

    deliver(rows, chance, tmp_path, take)
    np.testing.assert_equal(held(tmp_path / "parts"), held(tmp_path / "whole"))
    for got, expected in ((iter(parts.rows), whole.rows), (iter(parts.events), whole.events)):
        assert all(one in got for one in expected)  # each in turn, with the repeats of kills between


def taken(tmp_path, *tables, keyed=True):
    """The rows that are taken when the tables come one after another."""
    record = Record()
    for table in tables:
        Path(tmp_path, "in.csv").write_text(HEADER + "".join(f"{t},{host},{y}\n" for t, host, y in table))
        run(tmp_path / "in.csv", tmp_path / "state", record, keyed)
    return record.rows


@pytest.mark.parametrize(("hosts", "days"), [(3, 30), (3, 3000), pytest.param(700, 30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("by_key", [(False, False), (True, True), (False, True), (True, False)])
@pytest.mark.parametrize("overlap", [1, 2, 10])
def test_exports_that_overlap_are_taken_once(tmp_path, hosts, days, by_key, overlap):
    values = np.random.default_rng(0).poisson(3, (days, hosts))

    def export(first, last, by_key, revised=None):
        rows = [(t, f"h{h}", values[t, h] + (t == revised)) for t in range(first, last) for h in range(hosts)]
        return sorted(rows, key=lambda row: row[1]) if by_key else rows

    cut = 2 * days // 3
    second = export(cut - overlap, days, by_key[1], revised=cut - 1 if overlap > 1 else None)
    rows = taken(tmp_path, export(0, cut, by_key[0]), second, export(0, days, by_key[1]))
    assert sorted(rows) == sorted((host, y) for _, host, y in export(0, days, False))


@pytest.mark.parametrize("rate", [10, 100, 3000])
@pytest.mark.parametrize("levels", [1, 2, 20, 10**6])
def test_a_log_rotated_in_mid_second_loses_no_row_however_alike_its_rows_are(tmp_path, rate, levels):
    values = np.random.default_rng(0).integers(levels, size=6 * rate)
    rows = [(i // rate, "a", y) for i, y in enumerate(values)]
    cut = 7 * rate // 2
    assert [y for _, y in taken(tmp_path, rows[:cut], rows[cut:], rows, keyed=False)] == values.tolist()


def test_a_clock_that_was_wrong_for_long_does_not_blind_it(tmp_path):
    rows = [(t + 10**9 * (2000 <= t < 4000), "a", t % 7) for t in range(5000)]
    assert len(taken(tmp_path, rows[:4000], rows[4000:4500], rows[4200:])) == 5000


def test_the_position_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for n in (5_120, 51_200):
        taken(tmp_path, [(t, "a", t % 7) for t in range(n)], keyed=False)
        with FileStore(tmp_path / "state") as store:
            sizes.append(len(str(store.load().position)))
    assert sizes[1] < sizes[0] + 100


def test_a_line_that_a_rotation_may_have_cut_is_warned_of(tmp_path, caplog):
    log, record = tmp_path / "log.csv", Record()
    log.write_text(HEADER + "0,a,11\n1,a,12\n")
    run(log, tmp_path / "state", record)
    (tmp_path / "log.csv.1").write_text(log.read_text() + "2,a,1")
    log.write_text("3\n3,a,14\n4,a,15\n")
    run(log, tmp_path / "state", record)
    assert "line 4 of" in caplog.text and "log.csv.1 has no line end" in caplog.text
