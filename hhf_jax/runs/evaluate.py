"""Scoring a stored run, a checkpoint of the paper's code, or a file of codes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config.settings import DEFAULTS, PARTS, Config, Options, Scoring, Source, flag
from hhf_jax.data import protocols, sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.history import Role
from hhf_jax.data.names import EMBEDDING_FILES
from hhf_jax.errors import InputError, a_few
from hhf_jax.evaluation import code_files
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.models import tensor_names, weights
from hhf_jax.models.precision import parse_precision
from hhf_jax.models.torch_file import read_state_dict
from hhf_jax.models.variables import with_backbone
from hhf_jax.runs import collapse, record
from hhf_jax.runs.configuring import make_config, usable
from hhf_jax.runs.load import model_of_run
from hhf_jax.runs.run import Run
from hhf_jax.system import progress

ABOUT_THE_DATA = [field.name for group in (Source, Scoring) for field in fields(group)]
KEYWORDS = [*ABOUT_THE_DATA, "image_size", "precision", "backbone"]


def score_run(
    run: Run, given: Mapping[str, Any], options: Options, cutoffs: Sequence[int]
) -> dict[str, Any]:
    """Score the run's latest checkpoint, with the `KEYWORDS` in `given`."""
    variables, step = run.trained()
    given = usable(dict(given))
    model = model_of_run(run, variables, given.get("backbone"))
    if step < run.facts.steps and not run.is_finished:
        progress.warn(f"This run is unfinished: it is at step {step:,} of {run.facts.steps:,}.")
    config, dataset = _data(run, given)
    split = _split(run, config, dataset, options, given)
    plan = model.in_precision(parse_precision(given.get("precision"))).architecture
    plan = replace(plan, image_size=config.image_size)
    scorer = Scorer(config, plan, dataset, split, run.frozen_backbone(), options)
    scores = scorer.final(variables, cutoffs).scores | run.provenance(step)
    collapse.judge_end(run.config, scores)
    return scores


def _data(run: Run, given: Mapping[str, Any]) -> tuple[Config, Dataset]:
    """Read the run's own data as training did, wherever it is now, or else the data named."""
    own = replace(run.config, **given)
    dataset = None
    if "dataset" in given and not _is_where_the_parts_are(own):
        parts: dict[str, Any] = {name: given.get(name) for name in PARTS}
        own = replace(own, **parts)
    if sources.is_path(own.dataset) and not os.path.exists(own.dataset):
        raise InputError(f"There is no {own.dataset}. Say where the data is with --dataset.")
    try:
        dataset = sources.load(own).with_quirks(run.model.quirks)
        if dataset.fingerprint != run.facts.fingerprint:
            raise _changed(run, own, "its items or labels, as they are read now, differ")
        return own, dataset
    except InputError:
        if not given.keys() & {"dataset", *PARTS}:
            raise
    progress.note(f"This is other data than {run.folder} trained on, so it gets its own split.")
    usual = {name: DEFAULTS[name] for name in (*ABOUT_THE_DATA, "patience")}
    if "dataset" not in given:  # other parts of the run's own data
        usual = {"patience": None}
    other = replace(run.config, **usual | dict(given))
    is_read = all(getattr(own, x.name) == getattr(other, x.name) for x in fields(Source)[1:])
    if dataset is None or not is_read:
        dataset = sources.load(other).with_quirks(run.model.quirks)
    if (width := run.model.input_width) != dataset.items.width:
        takes = f"embeddings of {width} numbers" if width else "images"
        raise InputError(f"{run.folder} takes {takes}, and this data is not that. Give {takes}.")
    return other, dataset


def _is_where_the_parts_are(config: Config) -> bool:
    """Tell whether the parts that a run named lie within the `dataset`, and so move with it."""
    return not any(os.path.isabs(getattr(config, name) or "") for name in PARTS)


def _changed(run: Run, config: Config, difference: str) -> InputError:
    return InputError(
        f"{config.to_json()['dataset']} is not the data that {run.folder} was trained on: "
        f"{difference}. Give the original with --data-dir, or name any data with --dataset."
    )


def _split(
    run: Run, config: Config, dataset: Dataset, options: Options, given: Mapping[str, Any]
) -> Split:
    """Return the run's split if it applies. A new one has no query that the run trained on."""
    history = record.history(run, dataset)
    same_items = dataset.fingerprint == run.facts.fingerprint
    if same_items and not {"protocol", "split_seed"} & {*given} and run.has_the_split_of(dataset):
        split = protocols.restricted(run.split(), protocols.usable_rows(dataset.items, options))
        if len(changed := run.changed_files(dataset, split)):
            if "dataset" not in given:
                raise _changed(run, config, dataset.describe_changes(changed))
            progress.warn(f"This is the run's own data, but {dataset.describe_changes(changed)}.")
        return protocols.without_leaks(dataset, split, history.had_role(dataset, Role.TRAIN))
    return protocols.make_split(dataset, config, options, history)


def score_code_file(path: Path, given: Mapping[str, Any], cutoffs: list[int]) -> dict[str, Any]:
    """Score the codes that another program has put in a .npz or .mat file."""
    if unused := sorted(given.keys() - {"top_n", "denominator"}):
        raise InputError(
            f"{path} is scored as it is, with its own codes and labels. Leave out "
            f"{a_few(list(map(flag, unused)))}. To score a run on this file, give it as --dataset."
        )
    return code_files.score(code_files.read(path), path.name, Scoring(**given), cutoffs).scores


def score_authors_file(
    path: Path, given: Mapping[str, Any], options: Options, cutoffs: Sequence[int]
) -> dict[str, Any]:
    """Score a torchvision model with a K-row `fc`. The file tells the backbone and the bits."""
    if path.name.lower().endswith(EMBEDDING_FILES):
        raise InputError(f"{path} is data. Give a run to score, and this file as --dataset.")
    if not given.get("dataset"):
        raise InputError(f"{path} does not say what it was trained on. Add --dataset.")
    tensors = tensor_names.without_prefix(read_state_dict(path), ["fc.weight", "fc.bias"], path)
    backbone = tensor_names.recognised(tensors)
    if backbone is None or not {"fc.weight", "fc.bias"} <= set(tensors):
        raise InputError(f"{path} is no ResNet or Inception-v3 with an `fc`. Give their .ckpt.")
    output = {"kernel": tensors["fc.weight"].T.astype(np.float32), "bias": tensors["fc.bias"]}
    body = weights.backbone_variables(backbone, tensors, path)
    head = {"head": {"output": output}}
    layers = {"backbone": backbone, "bits": len(output["bias"]), "weights": "none", "freeze": True}
    config = make_config({**given, **layers, "preset": "paper"})
    split = protocols.make_split(dataset := sources.load(config), config, options)
    scorer = Scorer(config, config.architecture(), dataset, split, body, options)
    return scorer.final(with_backbone({"params": head}, None), cutoffs).scores
