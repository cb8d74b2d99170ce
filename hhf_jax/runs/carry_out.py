"""Carrying out a run: opening it, training its network, and scoring it."""

from functools import partial
from pathlib import Path
from typing import Any

from hhf_jax.config.settings import Config, Options
from hhf_jax.data.batches import Examples
from hhf_jax.evaluation import report_data
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.runs import collapse
from hhf_jax.runs.opening import Reader, open_run, reader, resumed_state
from hhf_jax.runs.stored_run import Run
from hhf_jax.runs.supervisor import supervised
from hhf_jax.training.loop import fit
from hhf_jax.training.start import first_state


def train(
    config: Config,
    out: Path | None,
    options: Options,
    *,
    lean: bool = False,
    read: Reader | None = None,
) -> tuple[Run, dict[str, Any]]:
    """Start or resume a run, take it to its end, and score it.

    Once a `lean` run has ended, it keeps one checkpoint, without the optimizer's moments, and no
    thumbnails.
    """
    with open_run(config, out, options, read or reader(config)) as setup:
        run, dataset, split, warm_start, _ = setup
        scorer = Scorer(config, run.model, dataset, split, warm_start.backbone, options)
        inputs = scorer.inputs(split.rows)
        labels = dataset.labels_among(split.seen_classes)
        examples = Examples(inputs, labels, split.train, run.facts.num_classes, options.workers)

        state = resumed_state(run, examples) or first_state(config, examples, warm_start)
        state = supervised(partial(fit, config, examples), state, run, scorer, options, lean)

        evaluation = scorer.final(state.variables)
        scores = evaluation.scores | run.provenance(int(state.step))
        run.write_results(
            scores, partial(report_data.collect, dataset, split, evaluation, not lean)
        )
        collapse.judge_end(config, scores)
    return run, scores
