"""Telling a lasting collapse of the codes from a temporary one.

Early in training, Proxy-Anchor draws all codes together, since its log-sum-exp is dominated by the
hardest item. The codes may spread out again over tens of epochs, and a falling bit bias is the sign
that they are doing so. The loss is no such sign, for it falls even while all images have one code.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from hhf_jax.evaluation.scores import crowding_remark
from hhf_jax.runs.config import Config
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import processes, progress

COLLAPSED_BIAS = 0.7
ONE_CODE_BIAS = 0.99  # from this bit bias up, nearly all images have the same code
RECOVERED = 0.1  # the codes have spread again once the bit bias is this far below its peak
FALLING = 0.005  # how far the bit bias must fall in a tenth of the run
PAPER = ("beta", "optimizer", "learning_rate", "code_norm", "proxy_init", "freeze")
Log = Sequence[dict[str, Any]]


def judge_epoch(run: Run, log: Log) -> str | None:
    """Return a note or a warning about the log's last epoch, if one is due."""
    biases, epochs = [entry["bit_bias"] for entry in log], run.facts.epochs
    if biases[-1] <= COLLAPSED_BIAS or _has_spread(biases) or not 2 <= len(log) < epochs:
        return None
    if _is_spreading(biases, epochs):
        return (
            "The codes have drawn close together, but the bit bias has begun to fall. That is "
            "usually a passing phase: let the run go on."
        )
    if min(biases[-2:]) >= ONE_CODE_BIAS or len(log) > epochs / 4:
        return (
            "warning: The codes have collapsed, and the bit bias is not falling. The loss may fall "
            f"even so. {_remedy(run.config)}"
        )
    return None


def judge_end(run: Run, scores: dict[str, Any]) -> None:
    """Warn if the codes that gave these scores have collapsed, or are crowded."""
    bias, biases = scores["bit_bias"], [entry["bit_bias"] for entry in run.log()]
    if bias <= COLLAPSED_BIAS and processes.is_writer() and (remark := crowding_remark(scores)):
        progress.note(remark)
    varied = scores["distinct_codes"] > 1
    if bias <= COLLAPSED_BIAS or (varied and _has_spread(biases)) or not processes.is_writer():
        return
    state = f"bit bias is {bias:.2f}, where 1 means that all items have one code"
    if varied and _is_spreading(biases, run.facts.epochs):
        progress.warn(
            f"The codes have not yet spread: {state}. It was still falling, so more epochs should "
            "help."
        )
    else:
        progress.warn(f"The codes have collapsed: {state}. {_remedy(run.config)}")


def _has_spread(biases: Sequence[float]) -> bool:
    peak = max(biases, default=0)
    return peak > COLLAPSED_BIAS and peak - biases[-1] >= RECOVERED


def _is_spreading(biases: Sequence[float], epochs: int) -> bool:
    """Tell whether the latest epochs' mean bit bias is clearly below that of the epochs before."""
    span = min(max(epochs // 10, 1), len(biases) // 2)
    return span > 0 and fmean(biases[-2 * span : -span]) - fmean(biases[-span:]) > FALLING


def _remedy(config: Config) -> str:
    """Return advice on a collapse. With the paper's weights, the advice stays within its recipe."""
    usual = Config("")
    if config.preset != "paper" or any(getattr(config, k) != getattr(usual, k) for k in PAPER):
        change = (
            f"a lower --beta (now {config.beta:g})" if config.beta else "another --learning-rate"
        )
        return f"Try {change}{', or --code-norm' * (not config.code_norm)}."
    if config.weights not in (usual.weights, "none"):
        return (
            "The paper's recipe does not suit all pretrained weights. Try --preset best "
            "--no-freeze, which also trains all layers with HHF."
        )
    return (
        "The paper's recipe counts on pretrained weights, their own image size and all "
        f"{usual.epochs} epochs. Check those and the labels, or try another --seed."
    )
