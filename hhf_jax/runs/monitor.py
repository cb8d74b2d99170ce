"""What a person sees of training: the bar, the log, and warnings."""

import time
from typing import Any

import numpy as np

from hhf_jax.errors import InputError
from hhf_jax.runs import collapse
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import processes, progress
from hhf_jax.training import devices
from hhf_jax.training.step import Totals

DAY = 86_400


class NotFiniteError(InputError):
    def __init__(self, step: int) -> None:
        self.step = step
        super().__init__(
            f"The loss or the weights were no longer finite at step {step}, so training stopped. "
            "Any earlier checkpoint is kept. Try a lower --learning-rate."
        )


class Monitor:
    def __init__(self, run: Run, step: int, tensorboard: bool) -> None:
        self.run, self.writes = run, processes.is_writer()
        self.entries = run.rewind_log(step) if self.writes else []
        self.board = _board(run, step) if tensorboard and self.writes else None
        self.bar = progress.bar("training", run.facts.steps, "step", step)
        self.timed_from: tuple[int, float] | None = None
        self.pending: tuple[int, Totals] | None = None
        self.spoke_at = 0.0
        self.said: set[str] = set()

    def close(self) -> None:
        self.bar.close()
        if self.board:
            self.board.close()

    def show(self, step: int, totals: Totals) -> None:
        """Show the previous call's totals, since reading the latest would wait for the device."""
        earlier, self.pending = self.pending, (step, totals)
        if earlier is None:
            return
        step, totals = earlier
        self.bar.set_postfix_str(_terms(self._summary(step, totals)), refresh=False)
        self.bar.update(step - self.bar.n)
        self.timed_from = self.timed_from or (step, time.monotonic())  # after compiling
        steps, seconds = step - self.timed_from[0], time.monotonic() - self.timed_from[1]
        left = (self.run.facts.steps - step) * seconds / max(steps, 1)
        if seconds > 5 and left > DAY:
            self._say_once(
                "slow",
                f"warning: At this speed training takes {left / DAY:.1f} more days. Without a GPU "
                "use --preset cpu, which takes minutes. Ctrl-C saves this run.",
            )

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
        if (
            epochs <= 30
            or entry["epoch"] == epochs
            or "map" in scores
            or time.monotonic() - self.spoke_at > 2
        ):
            self.spoke_at = time.monotonic()
            progress.note(f"epoch {entry['epoch']}/{epochs}: {_terms(entry)}")
        if remark := collapse.judge_epoch(self.run, self.entries):
            self._say_once(remark, remark)

    def stalled(self) -> bool:
        """Return whether validation mAP has had no new best for `patience` epochs."""
        patience = self.run.config.patience
        if patience is None:
            return False
        scores = [entry["validation_map"] for entry in self.entries]
        stalled = bool(scores) and len(scores) - 1 - int(np.argmax(scores)) >= patience
        return bool(processes.from_writer(np.int32(stalled)))

    def _summary(self, step: int, totals: Totals) -> dict[str, Any]:
        totals = devices.to_host(totals)
        metric, quantization = totals.metric / totals.steps, totals.quantization / totals.steps
        if not np.isfinite([metric, quantization]).all():
            raise NotFiniteError(step)
        return {
            "epoch": -(-step // self.run.facts.steps_per_epoch),
            "step": step,
            "loss": float(metric + self.run.config.beta * quantization),
            "metric_loss": float(metric),
            "quantization_loss": float(quantization),
            "bit_bias": float(np.abs(totals.signs / totals.items).mean()),
            "distinct_codes": float(totals.distinct_codes / totals.steps),
        }

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self.said and self.writes:
            self.said.add(topic)
            progress.note(message)


def _terms(entry: dict[str, Any]) -> str:
    text = "loss {loss:.4g} (metric {metric_loss:.4g}, quantisation {quantization_loss:.4g}), "
    text += "bit bias {bit_bias:.2f}, {distinct_codes:.0f} codes a batch"
    text += ", validation mAP {validation_map:.4f}" if "validation_map" in entry else ""
    text += ", mAP {map:.4f}" if "map" in entry else ""
    return text.format(**entry)


def _board(run: Run, step: int) -> Any:
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise InputError("--tensorboard needs a writer. Run: pip install tensorboardX") from None
    return SummaryWriter(str(run.folder / "tensorboard"), purge_step=step + 1)
