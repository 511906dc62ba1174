import io
import json
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamssm as ssm
from streamssm.core import checkpoints as checkpoint

MODEL = ssm.Model(ssm.Trend(1, 0.1) + ssm.Regression(["x"]), ssm.Gaussian(1))


def saved():
    f, file = ssm.KalmanFilter(MODEL, history=4, lag=1, freq="D"), io.BytesIO()
    f.run([1, 3, 2, 5], {"x": [0, 1, 0, 2]}, time=np.arange(4).astype("M8[D]"))
    checkpoint.write_checkpoint(f, file)
    return f, file.getvalue()


def opened(content):
    return checkpoint.read_checkpoint(io.BytesIO(content), "f.npz")[0]


def rewritten(content, change):
    arrays, file = dict(np.load(io.BytesIO(content))), io.BytesIO()
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return file.getvalue()


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 8))
def test_a_flipped_bit_or_a_cut_is_refused_or_harmless(place, bit):
    f, content = saved()
    at = int(place * len(content))
    damaged = content[:at] if bit == 8 else content[:at] + bytes([content[at] ^ 1 << bit]) + content[at + 1 :]
    try:
        g = opened(damaged)
    except ssm.CheckpointError:
        return
    assert g.update(1, {"x": 1}) == f.update(1, {"x": 1})


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 100), st.sampled_from([(), (0,), (1,), (50,), (3, 50), (50, 3), (2, 2, 2)]))
def test_an_array_of_another_shape_is_refused_or_harmless(which, shape):
    def change(header, arrays):
        arrays[f"array_{which % (len(arrays) - 1)}"] = np.ones(shape)

    try:
        g = opened(rewritten(saved()[1], change))
    except ssm.CheckpointError:
        return
    assert np.isfinite([g.update(1, {"x": 1}), *g.lagged.mean]).all()
    assert len(g.history.y) == len(g.history.time) == len(g.history.inputs["x"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=3), "version 3"),
        (lambda header, arrays: header["content"].update(schemas={"Filter": 99}), "Filter of schema version 99"),
        (lambda header, arrays: header["content"].update(object="os.system"), "import the module"),
        (lambda header, arrays: header["content"]["tree"].pop("state"), "damaged"),
        (lambda header, arrays: arrays.update(array_0=np.array([{}])), "not the array"),
    ],
)
def test_damage_names_its_cause(change, message):
    with pytest.raises(ssm.CheckpointError, match=message):
        opened(rewritten(saved()[1], change))


def test_size_is_checked_before_unpacking(monkeypatch):
    content, file = saved()[1], io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", bytes(2**20))
    monkeypatch.setattr(checkpoint, "MAX_UNPACKED_BYTES", 2**19)
    assert opened(content).steps == 4
    with pytest.raises(ssm.CheckpointError, match="limit"):
        opened(file.getvalue())


def test_another_model_is_refused(tmp_path):
    saved()[0].save(path := tmp_path / "f.npz")
    assert ssm.load(path, model=MODEL).model is MODEL
    with pytest.raises(ssm.CheckpointError, match=r"another model.*var is 1 in the file, and 2 here"):
        ssm.load(path, model=MODEL.with_params({"obs.var": 2}))


def test_a_failed_save_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    f, path = saved()[0], tmp_path / "state"
    f.save(path)
    f.update(1, {"x": 1})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*state"):
        f.save(path)
    assert (ssm.load(path).steps, list(tmp_path.iterdir())) == (4, [path])


def test_a_model_that_is_passed_back_in_gets_the_saved_estimates(tmp_path):
    def make(fixed=1.0):
        return ssm.Parametric(lambda q, r: ssm.Model(ssm.Level(q), ssm.Gaussian(r)), q=ssm.Free(1.0), r=fixed)

    f = ssm.KalmanFilter(make().with_params({"q": 0.25}))
    f.run([1.0, 3.0, 2.0])
    f.save(path := tmp_path / "f.npz")
    g = ssm.load(path, model=make())
    assert (g.model.params, g.update(2.5)) == ({"q": 0.25, "r": 1.0}, f.update(2.5))
    with pytest.raises(ssm.CheckpointError, match=r"r is 1\.0 in the file, and 2\.0 here"):
        ssm.load(path, model=make(2.0))


def test_a_chain_of_migrations_brings_each_older_schema_up_to_date(monkeypatch):
    def release(name, *migrations):
        """The same saved class as a later release would have it, under another name."""
        monkeypatch.setattr(checkpoint, "_CLASSES", {})

        def from_snapshot(cls, tree):
            self = cls()
            self.tree = tree
            return self

        members = {"_snapshot": lambda self: self.tree, "_from_snapshot": classmethod(from_snapshot)}
        return type(name, (checkpoint.Saveable,), members, tag="Counter", migrations=migrations)

    def written(kind, tree):
        checkpoint.write_checkpoint(kind._from_snapshot(tree), file := io.BytesIO())
        return file.getvalue()

    monkeypatch.setattr(checkpoint, "SCHEMAS", {})
    renamed, doubled = (lambda tree: {"total": tree["n"]}), (lambda tree: {"halves": 2 * tree["total"]})
    first = written(release("First"), {"n": 3})
    second = written(release("Second", renamed), {"total": 4})
    third = written(release("Third", renamed, doubled), {"halves": 10})
    assert [opened(content).tree for content in (first, second, third)] == [{"halves": n} for n in (6, 8, 10)]
    release("Second", renamed)
    with pytest.raises(ssm.CheckpointError, match="schema version 3, and this streamssm reads up to 2"):
        opened(third)
