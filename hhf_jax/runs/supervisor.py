"""Supervising the training loop: the log, checkpoints, signals and early stopping."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import jax
import numpy as np

from hhf_jax.config.settings import Options
from hhf_jax.errors import Interrupted
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.runs import checkpoints
from hhf_jax.runs.monitor import Monitor, NotFiniteError
from hhf_jax.runs.run import Run
from hhf_jax.system import processes
from hhf_jax.system.progress import note
from hhf_jax.training import devices
from hhf_jax.training.loop import Progress

SAVE_SECONDS = 300  # the time between saves within an epoch
WORK_PER_SAVE = 50  # an epoch's end saves once training has run this many times as long as a save
# What a process asks of all after a step. A higher number is a signal's, and means save and stop.
GO_ON = 0
SAVE = 1


class Supervisor:
    """Records the progress that the recipe shows it. It never trains, and calls nothing back."""

    monitor: Monitor
    saver: "_Saver"
    signals: "_Signals"

    def __init__(self, run: Run, scorer: Scorer, options: Options, lean: bool) -> None:
        self.run = run
        self.scorer = scorer
        self.options = options
        self.lean = lean
        self.has_stalled = False  # whether validation mAP has stopped rising
        self.calls = 0
        self.done_before = 0  # the steps that were done before the latest call
        self.longest_call = 1  # in steps

    @contextmanager
    def watching(self, start: Progress) -> Iterator[Progress]:
        """Open the log and defer signals. Yield the writer's `start`, so that all start alike."""
        state, totals = processes.from_writer((start.state, start.totals))
        encoded_last = len(self.scorer.split.rows) if self.run.config.trains_backbone else 0
        self.saver = _Saver(self.run, self.lean)
        self.done_before = start.done
        with processes.broadcasting_errors():
            self.monitor = Monitor(self.run, start.done, self.options.tensorboard, encoded_last)
        with closing(self.monitor), _deferring_signals(self.run) as self.signals:
            yield Progress(start.done, state, totals)

    def has_ended(self, progress: Progress) -> bool:
        """Return whether a run that has got this far has no training left."""
        return self.monitor.stalled() or progress.done == self.run.facts.steps

    def record(self, progress: Progress) -> None:
        """Log the progress, save it if that is due, and raise `Interrupted` after a signal.

        The last step is left to `finish`, since the head may yet be fitted again.
        """
        run = self.run
        self.calls += 1
        self.monitor.show(progress.done, progress.totals)
        if progress.done == run.facts.steps:
            return
        epoch_ended = progress.done % run.facts.steps_per_epoch == 0
        if epoch_ended:
            self._log_epoch(progress)
            self.has_stalled = self.monitor.stalled()
        if self.has_stalled:
            note("Stopping: validation mAP is no longer rising.")
            return
        own_request = self.signals.caught or self.saver.request(epoch_ended)
        request = processes.highest(own_request, 0 if epoch_ended else self.calls)
        # The refit can be interrupted, so all but the last call's steps are saved before it.
        is_refit_near = self._is_next_call_last(progress.done) and run.config.ends_with_a_refit
        if request >= SAVE or is_refit_near:
            self.saver.save(progress)
        if request > SAVE:
            raise _interrupted(run, request)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let a signal act at once, during long work that has nothing to save."""
        self.signals.deferring = False
        if self.signals.caught:
            raise _interrupted(self.run, self.signals.caught)
        yield
        self.signals.deferring = True

    def finish(self, progress: Progress) -> None:
        """Log the last epoch, and save the final state."""
        if self.calls and progress.done == self.run.facts.steps:
            self._log_epoch(progress)
        self.saver.save(progress)
        with processes.broadcasting_errors():
            if processes.is_writer():  # a run that cannot be opened must not report success
                checkpoints.read(self.run.checkpoints)
        if self.signals.caught:
            raise _interrupted(self.run, self.signals.caught)

    def _is_next_call_last(self, done: int) -> bool:
        """Return whether the steps that are left are no more than the longest call so far took."""
        self.longest_call = max(self.longest_call, done - self.done_before)
        self.done_before = done
        return self.run.facts.steps - done <= self.longest_call

    def _log_epoch(self, progress: Progress) -> None:
        epoch = progress.done // self.run.facts.steps_per_epoch
        scores = self.scorer.epoch_metrics(progress.state.variables, epoch)
        with processes.broadcasting_errors():
            self.monitor.end_epoch(progress.done, progress.totals, scores)


def _interrupted(run: Run, number: int) -> Interrupted:
    if (step := checkpoints.latest_step(run.checkpoints)) is None:
        return Interrupted("", number)
    return Interrupted(f"Step {step:,} of {run.facts.steps:,} is saved in {run.folder}.", number)


class _Saver:
    def __init__(self, run: Run, lean: bool) -> None:
        self.lean_step = run.facts.steps if lean else None
        self.folder = run.checkpoints
        self.saved_at = time.monotonic()
        self.cost = 0.0  # the seconds that the last save took

    def request(self, epoch_ended: bool) -> int:
        wait = min(WORK_PER_SAVE * self.cost, SAVE_SECONDS) if epoch_ended else SAVE_SECONDS
        is_due = processes.is_writer() and time.monotonic() - self.saved_at >= wait
        return SAVE if is_due else GO_ON

    def save(self, progress: Progress) -> None:
        """Have the writer save a checkpoint. Every process calls this, and all stop if it fails."""
        with processes.broadcasting_errors():
            if processes.is_writer():
                self._write(progress)

    def _write(self, progress: Progress) -> None:
        state, totals = devices.to_host((progress.state, progress.totals))
        start = time.monotonic()
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, totals))):
            raise NotFiniteError(progress.done)
        if checkpoints.latest_step(self.folder) != progress.done:
            contents = state._asdict() | {"totals": totals}
            checkpoints.save(self.folder, contents, lean=progress.done == self.lean_step)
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
    handler = _Signals(run)
    in_main = threading.current_thread() is threading.main_thread()
    # A handler that was set outside Python shows as None, and could not be put back.
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not None]
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield handler
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
