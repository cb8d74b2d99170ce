"""The paper's Algorithm 1, which can stop and resume at any step."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import jax
import numpy as np

from hhf_jax import progress
from hhf_jax.training import checkpoints, devices
from hhf_jax.training.feed import Feed
from hhf_jax.training.monitor import Monitor, NotFiniteError
from hhf_jax.training.run_folder import Run
from hhf_jax.training.step import State, Step

SAVE_SECONDS = 300  # within an epoch
WORK_PER_SAVE = 50  # an epoch ends with a save once this many times the last one's time has passed


class Interrupted(KeyboardInterrupt):
    """A signal ended training, and the run was saved."""

    def __init__(self, number: int) -> None:
        self.number = number


def fit(
    run: Run,
    step: Step,
    state: State,
    feed: Feed,
    measure: Callable[[State, int], dict[str, float]],
    tensorboard: bool,
) -> State:
    """Train from `state` to the end, and return the final state on the host.

    `measure` gives any scores to log at the end of an epoch, from the state and the epoch's number.
    """
    done, earlier = int(state.step), None
    advance, state, saver = devices.parallel(step), devices.replicate(state), _Saver(run)
    with closing(Monitor(run, done, tensorboard)) as monitor, _deferring_signals() as caught:
        stop = done if monitor.stalled() else run.facts.steps
        for call, (batches, count) in enumerate(feed.calls(done, stop), 1):
            state, totals = advance(state, batches, np.array(count, np.int32))
            if earlier is not None:
                monitor.show(done, earlier)
            done, earlier = done + count, totals
            if epoch_ended := done % run.facts.steps_per_epoch == 0:
                monitor.end_epoch(done, totals, measure(state, done // run.facts.steps_per_epoch))
                if monitor.stalled():
                    progress.note("Stopping: validation mAP is no longer rising.")
                    break
            # 0: go on. 1: save. More: save, and stop for that signal.
            wish = max(caught, default=saver.is_due(epoch_ended))
            if request := devices.highest(wish, 0 if epoch_ended else call):
                saver.save(state)
            if request > 1:
                raise Interrupted(request)
        saver.save(state)
        if caught:
            raise Interrupted(caught[0])
    return devices.to_host(state)


class _Saver:
    def __init__(self, run: Run) -> None:
        self.folder, self.saved_at, self.cost = run.checkpoints, time.monotonic(), 0.0

    def is_due(self, epoch_ended: bool) -> int:
        wait = min(WORK_PER_SAVE * self.cost, SAVE_SECONDS) if epoch_ended else SAVE_SECONDS
        return int(devices.is_writer() and time.monotonic() - self.saved_at >= wait)

    def save(self, state: State) -> None:
        if not devices.is_writer():
            return
        state, start = devices.to_host(state), time.monotonic()
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            raise NotFiniteError(int(state.step))
        if checkpoints.latest_step(self.folder) != state.step:
            checkpoints.save(self.folder, state)
        self.saved_at = time.monotonic()
        self.cost = self.saved_at - start


@contextmanager
def _deferring_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, to act on between steps. A second one acts at once."""
    caught: list[int] = []

    def note(number: int, _: object) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    in_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
