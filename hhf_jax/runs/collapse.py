"""Telling the user that a run has learnt little or nothing, and what to try.

At the end, the score decides. The bit bias cannot, because BatchNorm on the codes keeps it low
however little the codes mean. Nor can the loss, which may fall while all images have one code.
"""

import math
from collections.abc import Sequence
from typing import Any

from hhf_jax.config.methods import is_label_free
from hhf_jax.config.settings import Config, flag
from hhf_jax.evaluation.scores import crowding_remark
from hhf_jax.system import processes, progress

ONE_CODE_BIAS = 0.99  # from this bit bias up, nearly all items have the same code
LEAST_GAIN = 0.05  # the share of the way from chance to 1 that a useful run covers
CLEAR_MULTIPLE = 5  # of chance. With very many classes, a useful run may still have a low mAP
RISKY = ("learning_rate", "backbone_rate", "proxy_learning_rate", "beta", "optimizer", "statistics")


def judge_epoch(config: Config, log: Sequence[dict[str, Any]]) -> str | None:
    """Return a warning if the last two epochs had one code. A milder collapse often passes."""
    if len(log) < 2 or min(entry["bit_bias"] for entry in log[-2:]) < ONE_CODE_BIAS:
        return None
    return f"Nearly all items have one code, although the loss may fall. {_remedy(config)}"


def judge_end(config: Config, scores: dict[str, Any]) -> None:
    """Warn if these scores are near chance, or remark on it if the codes are crowded."""
    if not processes.is_writer():
        return
    if scores["map"] is not None and is_near_chance(scores):
        progress.warn(
            f"The mAP of {scores['map']:.3f} is near chance: shuffled queries score "
            f"{scores['map_chance']:.3f}. {_remedy(config)}"
        )
    elif scores["bit_bias"] >= ONE_CODE_BIAS:
        progress.warn(f"Nearly all items have one code. {_remedy(config)}")
    elif remark := crowding_remark(scores):
        progress.note(remark)


def is_near_chance(scores: dict[str, Any]) -> bool:
    """Tell whether the mAP is little above chance, allowing for the luck of a few queries."""
    score = scores["map"]
    chance = scores["map_chance"]
    luck = 1.5 * math.sqrt(chance * (1 - chance) / scores["queries"])
    margin = min(LEAST_GAIN * (1 - chance) + luck, (1 - chance) / 2)
    return score < chance + margin and score < CLEAR_MULTIPLE * chance


def _remedy(config: Config) -> str:
    """Return advice that depends on the settings alone, so that it never changes during a run."""
    if is_label_free(config.loss):
        return "Check that the items differ, and try other features."
    if risky := [flag(name) for name in RISKY if name in config.given]:
        return f"Leave out {' and '.join(risky)}, to train with the preset's values."
    if config.preset == "paper":
        return "The paper's recipe is prone to this. Use --preset finetune, which also has HHF."
    return "Check that the labels belong to the items, and that the run has enough epochs."
