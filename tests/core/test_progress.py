import pickle
import sys

from streamssm.core.progress import tracking


def test_only_a_terminal_sees_a_bar_unasked(capsys, monkeypatch):
    with tracking(None, "Replaying", 2000) as tally:
        tally(5)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with tracking(None, "Replaying", 2000) as tally:
        tally(5)
    out, err = capsys.readouterr()
    assert not out and "Replaying" in err and "5/2000" in err


def test_a_function_gets_the_sum_over_tasks():
    seen = []
    with tracking(lambda *counts: seen.append(counts), ["a", "b"], 10) as tally:
        tally(4, 0)
        tally(3, 1)
    assert seen == [(4, 20), (7, 20)]


def test_a_shared_tally_counts_for_its_copies():
    with tracking(True, ["a", "b"], 10, shared=True) as tally:
        pickle.loads(pickle.dumps(tally))(7, 1)
        assert tally.counts.tolist() == [0, 7]
