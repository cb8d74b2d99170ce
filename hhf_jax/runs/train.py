"""A whole run: opening its folder, following the recipe, and scoring the result."""

from functools import partial
from pathlib import Path
from typing import Any

from hhf_jax.config.settings import Config, Options
from hhf_jax.evaluation import report_data
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.runs import collapse, resume
from hhf_jax.runs.opening import Reader, open_run, reader
from hhf_jax.runs.run import Run
from hhf_jax.runs.supervisor import Supervisor
from hhf_jax.training import batch_norm, devices, stages, start
from hhf_jax.training.examples import Examples
from hhf_jax.training.loop import take_steps
from hhf_jax.training.start import WarmStart, Weights
from hhf_jax.training.state import TrainState


def train_run(
    config: Config,
    out: Path | None,
    options: Options,
    *,
    lean: bool = False,
    read: Reader | None = None,
) -> tuple[Run, dict[str, Any]]:
    """Start or resume a run, take it to its end, and score it.

    A `lean` run saves space. When it ends, it keeps only its last checkpoint, without the
    optimizer's moments, and its report has smaller pictures.
    """
    with open_run(config, out, options, read or reader(config)) as setup:
        run, dataset, split, warm_start, _ = setup
        scorer = Scorer(config, run.model, dataset, split, warm_start.backbone, options)
        inputs = scorer.inputs(split.rows)
        labels = dataset.labels_among(split.seen_classes)
        examples = Examples(inputs, labels, split.train, run.facts.num_classes, options.workers)

        state = _follow_recipe(run, examples, warm_start, Supervisor(run, scorer, options, lean))

        evaluation = scorer.final(state.variables)
        scores = evaluation.scores | run.provenance(int(state.step))
        details = partial(report_data.collect, dataset, split, evaluation, lean)
        run.write_results(scores, details)
        collapse.judge_end(config, scores)
    return run, scores


def _follow_recipe(
    run: Run, examples: Examples, warm_start: WarmStart, supervisor: Supervisor
) -> TrainState:
    """Go through the stages of training, and return the final state, which has been saved.

    `finetune` has all four stages. `best` and `paper` have only the third.
    """
    config = run.config
    progress = resume.saved_progress(run, examples)
    if progress is None:
        early = start.at_first_size(config, examples)
        weights = start.initial_weights(early, examples, warm_start)
        is_fine_tuned = config.trains_backbone and run.facts.steps > 0

        # 1. Fit the head to the pretrained backbone.
        if is_fine_tuned and config.head_steps:
            weights = stages.fit_head_first(early, examples, weights)

        # 2. Move the backbone's BatchNorm to this data.
        if is_fine_tuned and config.statistics == "rebased":
            weights = weights._replace(body=batch_norm.rebased(early, examples, weights.body))
        progress = start.at_step_zero(config, examples, weights)

    with supervisor.watching(progress) as progress:
        if not supervisor.has_ended(progress):
            # 3. Train, by the paper's Algorithm 1. The supervisor logs, saves and may stop early.
            steps = take_steps(config, examples, progress)
            for progress in steps:
                if not supervisor.goes_on_after(progress):
                    break

            # 4. Fit the head again, to the backbone as it has become.
            if config.ends_with_a_refit:
                state = devices.to_host(progress.state)
                weights = stages.fit_head_again(config, examples, Weights.of(state))
                progress = progress._replace(state=weights.put_into(state))
        supervisor.finish(progress)
    return devices.to_host(progress.state)
