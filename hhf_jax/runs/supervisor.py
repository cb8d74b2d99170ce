"""Supervising the training loop: the log, checkpoints, signals and early stopping."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import jax
import numpy as np

from hhf_jax.config.settings import Options
from hhf_jax.errors import Interrupted
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.runs import checkpoints
from hhf_jax.runs.monitor import Monitor, NotFiniteError
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import processes, progress
from hhf_jax.training import devices
from hhf_jax.training.loop import Watcher
from hhf_jax.training.step import State, Totals

SAVE_SECONDS = 300  # the time between saves within an epoch
WORK_PER_SAVE = 50  # an epoch's end saves once training has run this many times as long as a save


def supervised(
    fit: Callable[[State, Watcher], State],
    state: State,
    run: Run,
    scorer: Scorer,
    options: Options,
    lean: bool,
) -> State:
    """Run `fit` from `state` to the end, with the final state saved."""
    state, saver = processes.from_writer(state), _Saver(run, lean)
    with processes.broadcasting_errors():
        encoded_last = len(scorer.split.rows) * run.config.trains_backbone
        monitor = Monitor(run, int(state.step), options.tensorboard, encoded_last)
    with closing(monitor), _deferring_signals(run) as signals:
        if not monitor.stalled():
            state = fit(state, _Supervisor(run, scorer, monitor, saver, signals))
        saver.save(state)
        with processes.broadcasting_errors():
            if processes.is_writer():  # a run that cannot be opened must not report success
                checkpoints.read(run.checkpoints)
        if signals.caught:
            raise _interrupted(run, signals.caught)
    return state


def _interrupted(run: Run, number: int) -> Interrupted:
    if (step := checkpoints.latest_step(run.checkpoints)) is None:
        return Interrupted("", number)
    return Interrupted(f"Step {step:,} of {run.facts.steps:,} is saved in {run.folder}.", number)


@dataclass
class _Supervisor:
    run: Run
    scorer: Scorer
    monitor: Monitor
    saver: "_Saver"
    signals: "_Signals"
    calls: int = 0

    def __call__(self, done: int, state: State, totals: Totals) -> bool:
        self.calls += 1
        self.monitor.show(done, totals)
        epoch, within = divmod(done, self.run.facts.steps_per_epoch)
        if not within:
            scores = self.scorer.epoch_metrics(state.variables, epoch)
            with processes.broadcasting_errors():
                self.monitor.end_epoch(done, totals, scores)
            if self.monitor.stalled():
                progress.note("Stopping: validation mAP is no longer rising.")
                self.signals.deferring = not self.run.config.ends_with_a_refit  # it takes minutes
                return False
        # 0 means go on, and 1 means save. A higher number is a signal's, and means save and stop.
        wish = self.signals.caught or self.saver.is_due(not within)
        if request := processes.highest(wish, self.calls if within else 0):
            self.saver.save(state)
        if request > 1:
            raise _interrupted(self.run, request)
        if self.run.config.ends_with_a_refit and done == self.run.facts.steps - 1:
            self.saver.save(state)  # the refit takes minutes, and no signal should wait for it
            self.signals.deferring = False
        return True


class _Saver:
    def __init__(self, run: Run, lean: bool) -> None:
        self.lean_step = run.facts.steps if lean else None
        self.folder, self.saved_at, self.cost = run.checkpoints, time.monotonic(), 0.0

    def is_due(self, epoch_ended: bool) -> int:
        wait = min(WORK_PER_SAVE * self.cost, SAVE_SECONDS) if epoch_ended else SAVE_SECONDS
        return int(processes.is_writer() and time.monotonic() - self.saved_at >= wait)

    def save(self, state: State) -> None:
        """Have the writer save `state`. Every process calls this, and all stop if it fails."""
        with processes.broadcasting_errors():
            if processes.is_writer():
                self._write(state)

    def _write(self, state: State) -> None:
        state, start = devices.to_host(state), time.monotonic()
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            raise NotFiniteError(int(state.step))
        if checkpoints.latest_step(self.folder) != state.step:
            checkpoints.save(self.folder, state, lean=state.step == self.lean_step)
        self.saved_at = time.monotonic()
        self.cost = self.saved_at - start


@dataclass
class _Signals:
    """A handler that defers Ctrl-C and SIGTERM until a step ends. A second signal acts at once."""

    run: Run
    caught: int = 0
    deferring: bool = True

    def __call__(self, number: int, _: object) -> None:
        if self.caught or not self.deferring:
            raise _interrupted(self.run, number)
        self.caught = number


@contextmanager
def _deferring_signals(run: Run) -> Iterator[_Signals]:
    note = _Signals(run)
    in_main = threading.current_thread() is threading.main_thread()
    # A handler that was set outside Python shows as None, and could not be put back.
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not None]
    before = {number: signal.signal(number, note) for number in numbers if in_main}
    try:
        yield note
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
