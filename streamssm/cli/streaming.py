"""What `filter` and `watch` share: from their flags to a runner."""

import argparse
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext

from streamssm.cli import inputs, methods, signals
from streamssm.cli.console import note, show_status
from streamssm.cli.errors import CommandError
from streamssm.cli.wording import in_flags
from streamssm.core.errors import CheckpointError, Code, DataError
from streamssm.core.types import Json
from streamssm.io.keyed import Keyed, read_models
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.runtime import Batch, Checkpoint, Expiry, FileStore, KeyedState, PerKey, Runner, Sink, TableSource
from streamssm.runtime.spacing import Spacing, find_spacing
from streamssm.runtime.state import Item


class Terminal(Sink):
    """A sink with a status line."""

    rows = 0
    _due = 0.0

    def status(self) -> str:
        raise NotImplementedError

    def tick(self) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + 0.1
            show_status(self.status())


class _Input(TableSource):
    def refuse(self, row: Batch, error: DataError) -> None:
        super().refuse(row, DataError(in_flags(error.reason), code=error.code))


@contextmanager
def streaming(args: argparse.Namespace, command: str) -> Iterator["Stream"]:
    """Holds `--state`, if there is one, for the length of the block."""
    models = read_models(args.model, args.key or args.state)  # a state may remember the key
    with nullcontext() if args.state is None else FileStore(args.state, models.model) as store:
        yield Stream(args, command, models, store)


class Stream:
    """One run of a command: its `models`, and the checkpoint that it goes on from, if any, as `saved`."""

    def __init__(self, args: argparse.Namespace, command: str, models: Keyed, store: FileStore | None) -> None:
        self.args, self.models, self._command, self._store = args, models, command, store
        self.saved: Checkpoint | None = store.load() if store else None
        if self.saved is None:
            return
        inputs.check_command(args, self.saved, command)
        made = self.saved.options
        if models.model is not None and made.get("values") != models.kept().get("values"):
            raise self._refusal("was made with other values for its keys than --model has")
        if models.model is None and made.get("values") and self.saved.state.opening is not None:
            raise CommandError(f"{args.state} has yet to see the step of its dates, so it still needs its --model")
        for name, value in methods.method_flags(args).items():
            if value is not None and (was := made.get(name)) != value:
                flag = f"--{name.replace('_', '-')}"
                how = f"without {flag}" if was is None else f"with {flag} {was}"
                raise self._refusal(f"was made {how}; leave the flag as it was, or start a new state")
        for name in methods.method_flags(args):  # in case the item has to be made again
            setattr(args, name, made.get(name))

    @property
    def sample(self) -> Item | None:
        """An object of the saved state that shows its model and options."""
        return None if self.saved is None else sample_of(self.saved.state.item)

    def method(self, model: BaseModel, has_keys: bool) -> tuple[str, str]:
        """The filter's method, and why it was picked."""
        if self.saved:
            return self.args.method, "as in the state"
        return methods.choose_method(model, self.args, has_keys)

    def source(self, model: BaseModel | None, dim: int | None = 1) -> TableSource:
        """The input, at the state's position. `dim` is the size of an observation if there is no model."""
        args = self.args
        required, optional, own_dim = inputs.columns_of(model)
        source = _Input(
            *inputs.input_of(args),
            required,
            optional,
            dim if model is None else own_dim or 1,
            follow=args.follow,
            all_new=args.all_new,
            in_order=model is not None,
            series=inputs.series_of(model),
            remembers=self._store is not None,
        )
        self.saved = self.saved and source.resume(self.saved)
        try:
            inputs.check_columns(source.table, own_dim, inputs.series_of(model))
            if args.expire_after is not None and not source.table.key_name:
                raise CommandError("--expire-after forgets silent keys, so it needs --key")
            inputs.check_keys(args, self.models, source.table)
        except BaseException:
            source.__exit__()
            raise
        if self.saved:
            all_new = source.is_live and not source.table.time_name
            note(f"resuming from {args.state}" + "; a pipe without times holds only new rows" * all_new)
        else:
            inputs.note_likely_keys(source.table)
        return source

    def state(self, source: TableSource, make: Callable[[Spacing], Item], model: BaseModel | None) -> KeyedState:
        """The saved state, or a new one. With a `model`, it is made again once the length of a step is known."""
        args, table = self.args, source.table
        state = self.saved.state if self.saved else KeyedState(make(Spacing()))
        for own in self.states(state):
            if args.expire_after is not None:
                own.expiry = Expiry(args.expire_after, self.models.keys if own.expiry is None else own.expiry.keep)
        if model is None:
            return state
        freq = inputs.given_frequency(args, table)
        # Jitter that shows up later must not end a long run, and a state cannot start to round halfway.
        expect_jitter = (table.live or self._store is not None) and bool(bind(model).whole_steps)

        def choose(seen: Batch) -> Spacing | None:
            can_look_ahead = seen.rows.time is not None and not source.table.live and not state.opening
            time, keys = source.table.sample_times() if can_look_ahead else (seen.rows.time, seen.rows.keys)
            return find_spacing(time, keys, seen.zone, freq, args.snap, expect_jitter)

        state.learn_step(make, choose, is_new=self.saved is None)
        if state.opening is None:
            inputs.check_spacing(args, freq, state.spacing)
        return state

    def states(self, state: KeyedState) -> list[KeyedState]:
        """The state, and the one that takes its place if its last row is corrected."""
        return [state, self.saved.earlier.state] if self.saved and self.saved.earlier else [state]

    def run(self, state: KeyedState, source: TableSource, sink: Sink, kept: Mapping[str, Json]) -> None:
        """Runs to the end of the input, a bad row or a signal. `kept` are the flags that a new state keeps."""
        self.runner = runner = Runner(
            self.saved or state,
            source,
            [sink],
            self._store,
            commit_every=self.args.checkpoint_every,
            options=self.saved.options if self.saved else {**kept, "command": self._command},
            rescues=True,
            updating=signals.held,
            saving=signals.unhurried,
        )
        signals.before_forced_exit(runner.rescue)
        runner.run()

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(f"{self.args.state} {reason}", code=Code.OTHER_STATE)


def sample_of(item: Item) -> Item:
    return item.blank if isinstance(item, PerKey) else item
