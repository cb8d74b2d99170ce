"""Telling a permanent collapse of the codes from a temporary one.

Early in training, Proxy-Anchor draws all codes together, since its log-sum-exp is dominated by the
hardest item. Under the paper's recipe the codes spread again over tens of epochs. A loss that keeps
falling is the sign that they will.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from hhf_jax.evaluation.scores import crowding_remark
from hhf_jax.runs.config import Config
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import processes, progress

COLLAPSED_BIAS = 0.7
RECOVERED = 0.1  # the codes have spread again once the bit bias is this far below its peak
FALLING = 0.005  # the share by which the loss must fall in a tenth of the run
PAPER = ("beta", "optimizer", "learning_rate", "code_norm", "proxy_init", "freeze")
Log = Sequence[dict[str, Any]]


def judge_epoch(run: Run, log: Log) -> str | None:
    """Return a note or a warning about the log's last epoch, if one is due."""
    bias, epochs = log[-1]["bit_bias"], run.facts.epochs
    if bias <= COLLAPSED_BIAS or _has_spread(log) or not 2 <= len(log) < epochs:
        return None
    if _is_falling(log, epochs):
        return (
            "The codes have drawn close together, as the bit bias shows, but the loss is still "
            "falling. That is usually a passing phase: let the run go on."
        )
    if len(log) > epochs / 4:
        return "warning: The codes have collapsed, and the loss has stalled. " + _remedy(run.config)
    return None


def judge_end(run: Run, scores: dict[str, Any]) -> None:
    bias, log = scores["bit_bias"], run.log()
    if bias <= COLLAPSED_BIAS and processes.is_writer() and (remark := crowding_remark(scores)):
        progress.note(remark)
    varied = scores["distinct_codes"] > 1
    if bias <= COLLAPSED_BIAS or (varied and _has_spread(log)) or not processes.is_writer():
        return
    state = f"bit bias is {bias:.2f}, where 1 means that all items have one code"
    if varied and _is_falling(log, run.facts.epochs):
        progress.warn(
            f"The codes have not yet spread: {state}. The loss was still falling, so more epochs "
            "should mend that."
        )
    else:
        progress.warn(f"The codes have collapsed: {state}. {_remedy(run.config)}")


def _has_spread(log: Log) -> bool:
    biases = [entry["bit_bias"] for entry in log]
    return bool(log) and max(biases) - biases[-1] >= RECOVERED and max(biases) > COLLAPSED_BIAS


def _is_falling(log: Log, epochs: int) -> bool:
    span = min(max(epochs // 10, 1), len(log) // 2)
    if span == 0:
        return True  # too early to say otherwise
    losses = [entry["loss"] for entry in log[-2 * span :]]
    before, now = fmean(losses[:span]), fmean(losses[span:])
    return before - now > FALLING * abs(before)


def _remedy(config: Config) -> str:
    """Return advice on a collapse. For the paper's recipe, the advice stays within that recipe."""
    usual = Config("")
    if config.preset == "paper" and all(getattr(config, k) == getattr(usual, k) for k in PAPER):
        return (
            "The paper's recipe counts on pretrained weights, their own image size and all "
            f"{usual.epochs} epochs. Check those and the labels, or try another --seed."
        )
    change = f"a lower --beta (now {config.beta:g})" if config.beta else "another --learning-rate"
    return f"Try {change}{', or --code-norm' * (not config.code_norm)}."
