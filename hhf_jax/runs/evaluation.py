"""Scoring a run's latest checkpoint, on its own data or on other data. It writes nothing."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hhf_jax.data import protocols, sources
from hhf_jax.data.dataset import Dataset, Source, Split
from hhf_jax.errors import InputError
from hhf_jax.models.precision import parse_precision
from hhf_jax.runs import collapse
from hhf_jax.runs.config import Config, Options
from hhf_jax.runs.load_encoder import check_module
from hhf_jax.runs.scoring import Scorer
from hhf_jax.runs.splits import new_split, usable_rows
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import progress
from hhf_jax.training.recipe import flag

ABOUT_THE_DATA = (*(field.name for field in fields(Source)), "protocol", "top_n")
FOR_ITS_OWN_DATA = ("dataset", "data_dir", "top_n", "image_size", "backbone", "precision")
SETTINGS = {*ABOUT_THE_DATA, *FOR_ITS_OWN_DATA}
Data = tuple[Config, Dataset, Split]


def evaluate_run(
    run: Run, given: Mapping[str, Any], options: Options, *, other: bool
) -> dict[str, Any]:
    """Score the run, with the `SETTINGS` in `given`.

    With `other`, `given` names other data. Without it, `given` says where the run's data is now.
    """
    variables, step = run.trained()
    check_module(run, variables, given.get("backbone"))
    if step < run.facts.steps and not run.is_finished:
        progress.warn(f"This run is unfinished: it is at step {step:,} of {run.facts.steps:,}.")
    config, dataset, split = (_any_data if other else _own_data)(run, given, options)
    precision = parse_precision(given.get("precision")) or run.precision
    scorer = Scorer(config, dataset, split, run.frozen_backbone(), precision, options)
    scores = scorer.final(variables).scores | run.provenance(step)
    collapse.judge_end(run.config, scores)
    return scores


def _own_data(run: Run, given: Mapping[str, Any], options: Options) -> Data:
    if extra := [flag(name) for name in given if name not in FOR_ITS_OWN_DATA]:
        raise InputError(
            f"A run's own data is read as it was in training. Leave out {', '.join(extra)}, or "
            "name other data with --on."
        )
    config = replace(run.config, **given)
    if sources.is_path(config.dataset) and not os.path.exists(config.dataset):
        raise InputError(f"There is no {config.dataset}. Say where the data is now with --dataset.")
    dataset = sources.load(config, run.facts.rules)
    if dataset.fingerprint != run.facts.fingerprint:
        raise _other_data(run, config, "its items or labels differ")
    split = protocols.restricted(run.split(), usable_rows(dataset, options))
    if len(changed := run.changed_files(dataset, split)):
        raise _other_data(run, config, dataset.describe_changes(changed))
    return config, dataset, split


def _other_data(run: Run, config: Config, difference: str) -> InputError:
    return InputError(
        f"{sources.stored_name(config.dataset)} is not the data that {run.folder} was trained on: "
        f"{difference}. Give the original with --dataset or --data-dir, or name other data with "
        "--on."
    )


def _any_data(run: Run, given: Mapping[str, Any], options: Options) -> Data:
    """Read the data that `given` names.

    If that is the run's own data, the run's split is kept, so that no query is a training item.
    """
    usual = {name: getattr(Config(""), name) for name in (*ABOUT_THE_DATA, "patience")}
    config = replace(run.config, **usual | dict(given))
    dataset = sources.load(config)
    # The latest reader version finds the items, but the run's own version decodes them.
    dataset = replace(dataset, items=dataset.items.with_reader_version(run.facts.rules))
    same_items = dataset.fingerprint == run.facts.fingerprint
    if same_items and not {"protocol", "split_seed"} & {*given} and run.has_the_split_of(dataset):
        split = protocols.restricted(run.split(), usable_rows(dataset, options))
        if len(changed := run.changed_files(dataset, split)):
            progress.warn(
                "This data has the names, labels and split of the run's own, but "
                f"{dataset.describe_changes(changed)}."
            )
        return replace(run.config, **given), dataset, split
    if (width := run.facts.input_width) != dataset.items.width:
        takes = f"embeddings of {width} numbers" if width else "images"
        raise InputError(f"{run.folder} takes {takes}, and this data is not that. Give {takes}.")
    split = new_split(config, dataset, options)
    return config, dataset, _without_trained_queries(run, dataset, split, same_items)


def _without_trained_queries(run: Run, dataset: Dataset, split: Split, same_items: bool) -> Split:
    """Leave out the queries that the run trained on, as far as their rows or their bytes show."""
    trained, stored, digests = run.split().train, run.file_digests(), dataset.items.digests()
    seen = np.isin(split.query, trained) & same_items
    if stored is not None and digests is not None:
        seen |= np.isin(digests[split.query], stored[trained])
    if seen.all():
        raise InputError(
            f"{run.folder} trained on every query of this split. Score it on its own split, or "
            "on other data."
        )
    if seen.any():
        progress.warn(f"Leaving out {seen.sum():,} queries that the run trained on.")
    return replace(split, query=split.query[~seen])
