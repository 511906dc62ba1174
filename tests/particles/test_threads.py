import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamssm import particles
from streamssm.particles._threads import BLOCK, share


@pytest.fixture(autouse=True)
def default_threads_afterwards():
    yield
    particles.set_threads(None)


def fingerprint(seed=0):
    rng, n = particles.Generator(seed), 150_001
    weights, log_sum = particles.normalize(rng.standard_normal(n))
    return np.concatenate([weights, [log_sum], rng.gamma(0.5, size=n), particles.exp(rng.standard_t(9, n))]).tobytes()


def test_same_bits_for_any_thread_count():
    results = set()
    for count in (1, 2, 3, 7):
        particles.set_threads(count)
        results.add(fingerprint())
    assert len(results) == 1


def test_pieces_really_run_at_once():
    particles.set_threads(2)
    both, pieces = threading.Barrier(2, timeout=30), []
    share(lambda start, stop: (both.wait(), pieces.append((start, stop))), 100_000)
    (start, cut), (same_cut, stop) = sorted(pieces)
    assert (start, same_cut, stop) == (0, cut, 100_000)
    assert cut % BLOCK == 0
    assert 45_000 < cut < 55_000


def test_several_callers_at_once():
    particles.set_threads(3)
    with ThreadPoolExecutor(4) as callers:
        assert list(callers.map(fingerprint, range(8))) == [fingerprint(seed) for seed in range(8)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_threads_of_its_own():
    particles.set_threads(2)
    fingerprint()
    child = multiprocessing.get_context("fork").Process(target=test_pieces_really_run_at_once)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_an_error_in_any_piece_reaches_the_caller():
    particles.set_threads(2)
    with pytest.raises(ZeroDivisionError):
        share(lambda start, stop: 1 / (100_000 - stop), 100_000)
    with pytest.raises(ValueError, match="at least 1"):
        particles.set_threads(0)


def test_follows_numbas_settings():
    script = """
import numba
from streamssm.particles import get_threads
print(get_threads())
numba.set_num_threads(2)
print(get_threads())
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "5"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == ["5", "2"]
