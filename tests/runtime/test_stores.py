import sqlite3

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamssm as ssm
from streamssm.runtime import Batch, Expiry, FileStore, KeyedState, PerKey, Runner, Sink, SQLiteStore, TableSource

MODEL = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0))
ITEMS = {
    "monitors": lambda: ssm.MonitorBank(false_alarm_every=100),
    "bank": lambda: ssm.Bank(MODEL, freq="min"),
    "per key": lambda: PerKey(ssm.KalmanFilter(MODEL, freq="min")),
}


class Results(Sink):
    def __init__(self):
        self.numbers, self.gone = [], []

    def write(self, batch, result):
        self.numbers += (result.score if hasattr(result, "score") else result.logp).tolist()

    def forget(self, keys):
        self.gone += keys


def batches(n=30):
    rng = np.random.default_rng(0)
    for minute in range(n):
        keys = [f"h{k}" for k in np.flatnonzero(rng.random(8) < np.linspace(0.1, 1, 8))]
        yield Batch.of(rng.normal(size=len(keys)), keys, [f"2024-01-01T00:{minute:02}Z"] * len(keys))


@pytest.mark.parametrize("journal_rows", [0, 12, 10**6])
@pytest.mark.parametrize("name", ITEMS)
def test_a_restart_after_every_commit_changes_nothing(name, journal_rows):
    def new():
        return KeyedState(ITEMS[name](), expiry=Expiry("3min"))

    whole, parts, db = Results(), Results(), sqlite3.connect(":memory:")
    unbroken = Runner(new(), sinks=[whole])
    for minute, batch in enumerate(batches()):
        store = SQLiteStore(db, "w", journal_rows=journal_rows)
        runner = Runner(store.load() or new(), sinks=[parts], store=store)
        for each in (runner, unbroken):
            each.take(batch)
            if minute % 4 == 3:  # edits of some keys, while the others' rows stay in the journal
                each.state.item["h6"] = each.state.item["h7"].copy()
                each.state.touch(["h6"] * ("h6" in batch.rows.keys))
                each.state.remove(["h5"] + ["h6"] * ("h6" not in batch.rows.keys))
            each.commit()
    assert_array_equal(parts.numbers, whole.numbers)
    assert parts.gone == whole.gone != []
    saved = store.load()
    assert (sorted(saved.state.keys), saved.position) == (sorted(unbroken.state.keys), len(whole.numbers))


def test_only_the_keys_that_changed_are_written():
    db = sqlite3.connect(":memory:")
    runner = Runner(KeyedState(ssm.Bank(MODEL)), store=SQLiteStore(db, journal_rows=0), commit_every=1e9)
    for keys in ([f"h{k}" for k in range(1000)], ["h7", "h900"]):
        runner.take(Batch.of(np.ones(len(keys)), keys))
        runner.commit()
    assert [size for (size,) in db.execute("SELECT size FROM streamssm_parts")] == [256, 256, 256, 232, 2]
    bank = SQLiteStore(db).load().state.item
    assert (len(bank), bank["h900"].steps, bank["h901"].steps) == (1000, 2, 1)


def test_an_edit_saves_its_own_key_and_leaves_the_rest_to_the_journal():
    db, keys = sqlite3.connect(":memory:"), [f"h{k}" for k in range(100)]
    runner = Runner(KeyedState(ssm.Bank(MODEL)), store=SQLiteStore(db), commit_every=1e9)
    for touched in ([], ["h3"]):
        runner.take(Batch.of(np.ones(100), keys))
        runner.state.touch(touched)
        runner.commit()
    assert [size for (size,) in db.execute("SELECT size FROM streamssm_parts")] == [100, 1]
    assert SQLiteStore(db).load().state.item.steps.tolist() == [2] * 100


def test_edits_are_saved_and_names_are_kept_apart():
    db = sqlite3.connect(":memory:")
    one, other = (Runner(KeyedState(ssm.Bank(MODEL)), store=SQLiteStore(db, name)) for name in "ab")
    for runner in (one, other):
        runner.take(Batch.of([1.0, 2.0], ["x", "y"]))
        runner.commit()
    one.state.item.update([5.0], ["x"])
    one.state.touch(["x"])
    one.state.remove(["y"])
    one.commit()
    assert [SQLiteStore(db, name).load().state.item.steps.tolist() for name in "ab"] == [[2], [1, 1]]
    one.store.delete()
    assert one.store.load() is None and other.store.load() is not None


def test_what_a_sink_writes_is_committed_with_the_rows(tmp_path):
    class Outbox(Sink):
        def write(self, batch, result):
            db.executemany("INSERT INTO outbox VALUES (?)", batch.rows.y[:, None].tolist())

    db = sqlite3.connect(tmp_path / "db")
    db.execute("CREATE TABLE outbox (y)")
    runner = Runner(KeyedState(ssm.KalmanFilter(MODEL)), sinks=[Outbox()], store=SQLiteStore(db), commit_every=1e9)
    runner.take(Batch.of([1.0, 2.0]))
    runner.commit()
    runner.take(Batch.of([3.0]))
    db.close()
    db = sqlite3.connect(tmp_path / "db")
    assert (SQLiteStore(db).load().state.item.steps, db.execute("SELECT count(*) FROM outbox").fetchone()) == (2, (2,))


@pytest.mark.parametrize("rescues", [False, True])
def test_a_state_that_is_ahead_of_its_results_is_never_saved(tmp_path, rescues):
    class Full(Sink):
        def write(self, batch, result):
            if 3.0 in batch.rows.y:
                raise OSError

    with FileStore(tmp_path / "s") as store:
        runner = Runner(KeyedState(ssm.KalmanFilter(MODEL)), None, [Full()], store, commit_every=1e9, rescues=rescues)
        runner.take(Batch.of([1.0, 2.0]))
        with pytest.raises(OSError):
            runner.take(Batch.of([3.0]))
        with pytest.raises(RuntimeError):
            runner.commit()
        runner.rescue()
        saved = store.load()
        assert (saved.position, saved.state.item.steps) == (2, 2) if rescues else saved is None


def test_a_refused_row_has_a_code_and_a_held_file_too(tmp_path):
    runner = Runner(KeyedState(ssm.Bank(MODEL)))
    with pytest.raises(ssm.DataError) as late:
        runner.take(Batch.of([1.0] * 3, ["a"] * 3, [1, 2, 0]))
    assert (late.value.code, runner.source.position()) == (ssm.Code.LATE, 2)
    with FileStore(tmp_path / "s"), pytest.raises(ssm.CheckpointError) as held, FileStore(tmp_path / "s"):
        pass
    assert held.value.code is ssm.Code.STATE_IN_USE


def test_a_row_dated_years_ahead_expires_nothing():
    runner = Runner(KeyedState(ssm.MonitorBank(), expiry=Expiry(10)))
    runner.take(Batch.of(np.ones(7), list("abcxabc"), [0, 0, 0, 10**9, 1, 1, 1]))
    runner.commit()
    assert runner.state.item.steps.tolist() == [2, 2, 2, 1]


@pytest.mark.parametrize("has_keys", [False, True])
def test_a_half_written_line_is_taken_back_after_a_restart(tmp_path, has_keys):
    def run(text, db):
        (path := tmp_path / "log.csv").write_text("host,t,y\na,0,10\na,1,11\n" + text)
        store, item = SQLiteStore(db), ssm.Bank(MODEL) if has_keys else ssm.KalmanFilter(MODEL)
        with TableSource(path, ssm.io.Settings(key="host" if has_keys else None)) as source:
            Runner(store.load() or KeyedState(item), source, store=store).run()
        saved = SQLiteStore(db).load()
        f = saved.state.item["a"] if has_keys else saved.state.item
        return f.steps, f.mean.tolist(), saved.earlier is None

    db, rest = sqlite3.connect(":memory:"), "a,2,12\na,3,13\n"
    assert run("a,2,1", db)[0] == 3
    assert run(rest, db) == run(rest, sqlite3.connect(":memory:"))


def test_states_that_share_an_expiry_keep_their_own_clocks():
    expiry = Expiry(2)
    quiet, busy = (KeyedState(ssm.Bank(MODEL), expiry=expiry) for _ in range(2))
    quiet.take(Batch.of([1.0], ["a"]))
    busy.take(Batch.of([1.0] * 9, ["b"] * 9))
    assert quiet.take(Batch.of([], [])).result is None
    assert (quiet.expire(now=True), quiet.keys) == ([], ["a"])
