"""What a person sees of training: the bar, the log, and warnings."""

import time
from typing import Any

import numpy as np
from tqdm import tqdm

from hhf_jax.errors import InputError, needing
from hhf_jax.runs import collapse
from hhf_jax.runs.run import Run
from hhf_jax.system import processes, progress
from hhf_jax.training import devices
from hhf_jax.training.totals import Totals

ENCODING_COST = 0.3  # of an image, as a share of a training step's time for it


class NotFiniteError(InputError):
    def __init__(self, step: int) -> None:
        self.step = step
        super().__init__(
            f"The loss or the weights were no longer finite at step {step}, so training stopped. "
            "Any earlier checkpoint is kept. Try a lower --learning-rate."
        )


class Monitor:
    def __init__(self, run: Run, step: int, tensorboard: bool, encoded_last: int) -> None:
        """Start at `step`. The time left includes encoding `encoded_last` images at the end."""
        self.run = run
        self.writes = processes.is_writer()
        self.entries = run.rewind_log(step) if self.writes else []
        self.board = None
        if tensorboard and self.writes:
            self.board = board_writer()(str(run.folder / "tensorboard"), purge_step=step + 1)
        self.bar: tqdm | None = None  # it starts after the first step, which includes compiling
        self.pending: tuple[int, Totals] | None = None
        self.closing_steps = ENCODING_COST * encoded_last / run.config.batch_size
        self.spoke_at = 0.0
        self.said: set[str] = set()
        if step < run.facts.steps and self.writes:
            progress.note("Compiling the training step.")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        if self.board:
            self.board.close()

    def show(self, step: int, totals: Totals) -> None:
        """Show the previous call's totals, since reading the latest would wait for the device."""
        earlier = self.pending
        self.pending = (step, totals)
        if earlier is None:
            return
        step, totals = earlier
        terms = _terms(self._summary(step, totals))
        if self.bar is None:
            self.bar = progress.bar("training", self.run.facts.steps, "step", step)
        self.bar.afterwards = self._steps_afterwards(self.bar.initial, step)
        self.bar.set_postfix_str(terms, refresh=False)
        self.bar.update(step - self.bar.n)

    def _steps_afterwards(self, first: int, step: int) -> float:
        """Return the work that the bar's count of steps leaves out, in steps like those so far.

        That is the last encoding, and what the remaining steps cost more for their larger images.
        """
        config = self.run.config
        facts = self.run.facts
        if not config.first_image_size or not config.image_size or step == first:
            return self.closing_steps
        sizes = [config.image_size_in(epoch, facts.epochs) for epoch in range(facts.epochs)]
        costs = np.square(sizes).repeat(facts.steps_per_epoch)
        remaining = costs[step:].sum() + self.closing_steps * costs[-1]
        return float(remaining / costs[first:step].mean()) - (facts.steps - step)

    def end_epoch(self, step: int, totals: Totals, scores: dict[str, float]) -> None:
        entry = self._summary(step, totals) | scores
        self.entries.append(entry)
        if not self.writes:
            return
        self.run.append_log(entry)
        if self.board:
            for name in set(entry) - {"epoch", "step"}:
                self.board.add_scalar(name, entry[name], step)
        epochs = self.run.facts.epochs
        is_notable = epochs <= 30 or entry["epoch"] == epochs or "map" in scores
        if is_notable or time.monotonic() - self.spoke_at > 2:
            self.spoke_at = time.monotonic()
            progress.note(f"epoch {entry['epoch']}/{epochs}: {_terms(entry)}")
        if remark := collapse.judge_epoch(self.run.config, self.entries):
            self._say_once("collapse", f"warning: {remark}")

    def stalled(self) -> bool:
        """Return whether validation mAP has had no new best for `patience` epochs."""
        patience = self.run.config.patience
        if patience is None:
            return False
        scores = [entry["validation_map"] for entry in self.entries]
        stalled = bool(scores) and len(scores) - 1 - int(np.argmax(scores)) >= patience
        return bool(processes.from_writer(np.int32(stalled)))

    def _summary(self, step: int, totals: Totals) -> dict[str, Any]:
        means = devices.to_host(totals).means(self.run.config.beta)
        if not np.isfinite([means["metric_loss"], means["quantization_loss"]]).all():
            raise NotFiniteError(step)
        if self.run.facts.label_free or means["accuracy"] < 0:  # see `migrate.checkpoint_arrays`
            del means["accuracy"]
        position = {"epoch": -(-step // self.run.facts.steps_per_epoch), "step": step}
        return position | {name: float(value) for name, value in means.items()}

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self.said and self.writes:
            self.said.add(topic)
            progress.note(message)


def _terms(entry: dict[str, Any]) -> str:
    text = "accuracy {accuracy:.3f}, " if "accuracy" in entry else ""
    text += "loss {loss:.4g}, bit bias {bit_bias:.2f}, {distinct_codes:.0f} codes a batch"
    text += ", validation mAP {validation_map:.4f}" if "validation_map" in entry else ""
    text += ", mAP {map:.4f}" if "map" in entry else ""
    return text.format(**entry)


def board_writer() -> Any:
    with needing("tensorboard", "--tensorboard"):
        from tensorboardX import SummaryWriter
    return SummaryWriter
