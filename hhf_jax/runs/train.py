"""A whole run: opening its folder, following the recipe, and scoring the result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from hhf_jax.config import presets
from hhf_jax.config.settings import Config, Options
from hhf_jax.evaluation import report_data
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.runs import collapse, resume
from hhf_jax.runs.opening import Reader, open_run, reader
from hhf_jax.runs.run import Run
from hhf_jax.runs.supervisor import Supervisor
from hhf_jax.system import processes
from hhf_jax.system.progress import bar as progress_bar
from hhf_jax.training import batch_norm, devices, proxy_rules, start
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.loop import take_steps
from hhf_jax.training.mixing import with_new_mixer
from hhf_jax.training.start import WarmStart, Weights
from hhf_jax.training.state import TrainState

REFIT_SAMPLE = 200_000  # items
SHORT_CODE_EPOCHS = 25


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
        if processes.is_writer():
            run.write_results(scores, report_data.collect(dataset, split, evaluation, lean))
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
        # The backbone starts pretrained, the head at random, and the proxies as binary codewords.
        weights = start.initial_weights(early, examples, warm_start)
        is_fine_tuned = config.trains_backbone and run.facts.steps > 0

        # 1. Fit the head to the pretrained backbone.
        if is_fine_tuned and config.head_steps:
            weights = _fit_head_first(early, examples, weights)

        # 2. Move the backbone's BatchNorm to this data.
        if is_fine_tuned and config.statistics == "rebased":
            weights = weights._replace(body=batch_norm.rebased(early, examples, weights.body))
        progress = start.at_step_zero(config, examples, weights)

    with supervisor.watching(progress) as progress:
        if not supervisor.has_ended(progress):
            # 3. Train, by the paper's Algorithm 1.
            steps = take_steps(config, examples, progress)
            for progress in steps:
                supervisor.record(progress)  # this logs, and may save a checkpoint
                if supervisor.has_stalled:
                    break

            # 4. Fit the head again, to the backbone as it has become.
            if config.ends_with_a_refit:
                state = devices.to_host(progress.state)
                with supervisor.interruptible():
                    weights = _fit_head_again(config, examples, Weights.of(state))
                progress = progress._replace(state=weights.put_into(state))
        supervisor.finish(progress)
    return devices.to_host(progress.state)


def _fit_head_first(config: Config, examples: Examples, weights: Weights) -> Weights:
    """Fit the head to the pretrained features. A random head would undo the pretraining."""
    features = start.sampled_features(config, examples, weights.body, start.HEAD_SAMPLE)
    return _fit_head(config, features, weights, epochs=1)


def _fit_head_again(config: Config, examples: Examples, weights: Weights) -> Weights:
    """Fit the head to the trained backbone's features, of images with no augmentation."""
    features = start.sampled_features(config, examples, weights.body, REFIT_SAMPLE)
    if not config.wide_bits:
        return _fit_head(config, features, weights, SHORT_CODE_EPOCHS)
    final = replace(config, **presets.FINAL_WIDE_HEAD)  # this fit has its own loss and length
    head, body, proxies = _fit_head(final, features, weights, final.epochs)
    assert proxies is not None
    # Other classes are alike now than at the start, so they get new codewords.
    class_means = proxy_rules.semantic_means(config, features)
    return Weights(with_new_mixer(config, examples, head, proxies, class_means), body, proxies)


def _fit_head(config: Config, features: Examples, weights: Weights, epochs: int) -> Weights:
    """Fit the head and the proxies to features, for `epochs` or `head_steps`, whichever is more.

    The fit is short and deterministic, so it has no checkpoints. An interrupted run repeats it.
    """
    config = replace(
        config, freeze=True, first_image_size=0, epochs=epochs, min_steps=config.head_steps
    )
    if config.wide_bits:
        config = replace(config, **presets.WIDE_HEAD_FIT)
    latest = start.at_step_zero(config, features, weights._replace(body={}))
    steps = batch_order(config, features.rows).steps
    with progress_bar("fitting the head", steps, "step") as bar:
        for reached in take_steps(config, features, latest):
            # Waiting for the call before keeps the devices busy, and their queue of batches short.
            jax.block_until_ready(latest.totals)
            bar.update(latest.done - bar.n)
            latest = reached
    return Weights.of(devices.to_host(latest.state))._replace(body=weights.body)
