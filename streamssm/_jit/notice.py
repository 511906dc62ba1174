"""Telling the user what is being compiled, and for how long: on a terminal's standard error, and in the log."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

# What the kernels of a package or module are to a user. The longest name that fits is taken.
_SUBJECTS = {
    "filters": "the filter",
    "filters.banks": "the bank of filters",
    "filters.gaussian": "the Kalman filter",
    "filters.gaussian.discount": "the discount filter",
    "filters.gaussian.laplace": "the Laplace filter",
    "filters.gaussian.nonlinear": "the nonlinear Kalman filter",
    "filters.intermittent": "the filter of intermittent demand",
    "filters.learning": "the parameter learner",
    "filters.regimes": "the switching filter",
    "filters.regimes.changepoint": "the changepoint filter",
    "filters.smc": "the particle filter",
    "kernels": "the Kalman filter",
    "kernels.arma": "the ARIMA fit",
    "kernels.batched": "the batched Kalman filter",
    "kernels.kalman.mixtures": "the switching filter",
    "kernels.reduced_form": "the fit",
    "kernels.smoothing": "the Kalman smoother",
    "models": "the model",
    "models.families": "the observation family",
    "models.glarma": "the GLARMA recursion",
    "models.tracing": "your model's functions",
    "monitoring": "the monitor",
    "offline": "the fit",
    "offline.automatic": "the search for a model",
    "offline.sampling": "the MCMC sampler",
    "offline.segmentation": "the search for segments",
    "offline.smoothing": "the smoother",
    "particles": "the particle engine",
    "particles._random": "the random number generator",
    "particles._rejection": "the random number generator",
}
_TICK_SECONDS = 0.1
_UNNOTICED_SECONDS = 0.4
_SAME_WAIT_SECONDS = 2.0  # after a shorter pause the clock goes on, since to the user it is one wait

_log = logging.getLogger("streamssm.compile")


@dataclass
class _State:
    """Numba compiles in one thread at a time, so a process has one of these."""

    subject: str = ""
    began: float = 0.0
    ended: float = -float("inf")
    is_drawn: bool = False
    other_displays: int = 0
    make_room: Callable[[], None] | None = None
    lock: threading.RLock = field(default_factory=threading.RLock)


_state = _State()


def subject_of(module: str) -> str:
    package, _, name = module.partition(".")
    while name and name not in _SUBJECTS:
        name = name.rpartition(".")[0]
    return _SUBJECTS[name] if name and package == "streamssm" else "your kernel"


@contextmanager
def compiling(module: str, name: str, arguments: object) -> Iterator[None]:
    """Announces the compilation in the block. Those of the kernels that it calls count as part of it."""
    if _state.subject:
        yield
        return
    began, finished = time.monotonic(), threading.Event()
    if began - _state.ended > _SAME_WAIT_SECONDS:
        _state.began = began
    try:
        _state.subject = subject_of(module)
        if _may_draw():
            with suppress(RuntimeError):  # no thread can be started
                threading.Thread(target=_tick, args=(finished,), daemon=True).start()
        yield
    finally:
        finished.set()
        _state.subject, _state.ended = "", time.monotonic()
        erase()
    _log.debug("compiled %s in %.1f s: %s.%s%s", subject_of(module), _state.ended - began, module, name, arguments)


def text() -> str:
    """What there is to say at this moment, which may be nothing."""
    subject, seconds = _state.subject, time.monotonic() - _state.began
    if not subject or seconds < _UNNOTICED_SECONDS or os.environ.get("STREAMSSM_COMPILE_NOTICE") == "0":
        return ""
    return f"streamssm: compiling {subject} for its first use, {seconds:.1f} s"


def erase() -> None:
    """Takes the notice off the terminal until its next tick."""
    with _state.lock:
        if _state.is_drawn:
            _write("\x1b[K")
            _state.is_drawn = False


@contextmanager
def drawn_by_caller() -> Iterator[None]:
    """For another live display, which has the terminal during the block and shows `text()` itself."""
    with _state.lock:
        _state.other_displays += 1
        erase()
    try:
        yield
    finally:
        with _state.lock:
            _state.other_displays -= 1


@contextmanager
def in_command(make_room: Callable[[], None]) -> Iterator[None]:
    """In the block the terminal is ours, so any thread's work is shown. `make_room` is called before each tick."""
    before, _state.make_room = _state.make_room, make_room
    try:
        yield
    finally:
        _state.make_room = before


def _may_draw() -> bool:
    """Not from a worker process or a program's background thread, which would write over a prompt or a bar."""
    workers = sys.modules.get("multiprocessing.process")
    if workers and workers.current_process().name != "MainProcess":
        return False
    if threading.current_thread() is not threading.main_thread() and _state.make_room is None:
        return False
    with suppress(AttributeError, ValueError):  # there is no standard error, or it is closed
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    return False


def _in_foreground() -> bool:
    with suppress(AttributeError, OSError, ValueError):  # the terminal has no job control
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    return True


def _tick(finished: threading.Event) -> None:
    while not finished.is_set():
        with _state.lock:
            if (line := text()) and not _state.other_displays and _in_foreground():
                if _state.make_room:
                    _state.make_room()
                # The text follows the cursor, without wrapping, and the cursor returns. So a line that the program
                # has begun is kept.
                _state.is_drawn = True
                _write(f"\x1b7\x1b[?7l{line}\x1b[K\x1b[?7h\x1b8")
        finished.wait(_TICK_SECONDS)


def _write(codes: str) -> None:
    with suppress(OSError, ValueError):  # a terminal that has gone must not stop the program
        sys.stderr.write(codes)
        sys.stderr.flush()
