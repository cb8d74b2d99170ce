"""Making a config of a caller's keywords. It gathers what the files say, and then resolves once."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hhf_jax import migrate
from hhf_jax.codes.bounds import MAX_BITS
from hhf_jax.config import conversion, methods, resolution
from hhf_jax.config.conversion import Values
from hhf_jax.config.presets import PRESETS
from hhf_jax.config.settings import DEFAULTS, SETTINGS, Config, check_choice
from hhf_jax.custom import is_custom
from hhf_jax.data import sources
from hhf_jax.data.items import Pixels
from hhf_jax.errors import InputError
from hhf_jax.models import weights
from hhf_jax.models.backbones import user_module
from hhf_jax.runs.opening import Reader, reader
from hhf_jax.runs.run import Run, is_run
from hhf_jax.system import progress, storage


def make_config(given: Mapping[str, Any]) -> Config:
    """Make a config of the settings in `given`. Those that are absent or None are worked out."""
    given = conversion.checked(given)
    check_choice("preset", given.get("preset"), PRESETS)
    asked = usable({name: value for name, value in given.items() if name in SETTINGS})
    if not isinstance(asked.get("backbone", ""), str):
        user_module.check_layers(asked["backbone"])
    if "loss" in asked:  # never a file's or a run's
        asked["loss"] = methods.imported(asked["loss"])
    if "config" in given:
        asked = resolution.over_file(asked, *_filed(Path(os.path.expanduser(given["config"]))))
    config = resolution.resolve(asked, _clues(asked))
    options = {name: given[name] for name in given.keys() & {"alpha", "delta"}}
    for name in sorted(options.keys() - config.loss_options.keys()):
        progress.warn(f"--{name} has no effect on this loss.")
        del options[name]
    return replace(config, loss_options={**config.loss_options, **options})


def config_and_reader(given: Mapping[str, Any]) -> tuple[Config, Reader]:
    """Make a config, and a reader of its data. Embeddings with no labels get the fitted code."""
    is_long = given.get("bits", 0) > MAX_BITS  # which only the fitted code can be
    config = make_config({**given, "bits": MAX_BITS} if is_long else given)
    read = reader(config)
    if config.backbone is None and "loss" not in config.given and (advice := read().no_labels):
        progress.note(f"{advice} Until then, it gets the fitted code, which needs none.")
        return make_config({**given, "loss": "fitted"}), read
    return make_config(given) if is_long else config, read


def usable(values: Values) -> Values:
    """Read any arrays, and make paths absolute, so that a run works from any working directory."""
    values = sources.with_parts_located(values)
    dataset = values.get("dataset", DEFAULTS["dataset"])
    if not isinstance(dataset, str):
        values["dataset"] = sources.from_python(dataset)
    if not isinstance(values.get("backbone", ""), str):
        user_module.check(values["backbone"])
    if "weights" in values and not is_custom(values["weights"]):
        values["weights"] = weights.portable(values["weights"])
    if sources.is_path(dataset):
        values["dataset"] = os.path.abspath(os.path.expanduser(dataset))
    if "data_dir" in values:
        values["data_dir"] = os.path.abspath(os.path.expanduser(values["data_dir"]))
    return values


def _filed(path: Path) -> tuple[Values, list[str]]:
    """Return the settings of a run or a file, and the names of those that a run was given."""
    path = path / "config.json" if path.is_dir() else path
    filed = conversion.read_file(path)
    given = []
    automatic = {}
    if "format_version" in filed:
        with storage.reporting_damage(path):
            stored = migrate.run_settings(filed, path)
            filed = conversion.as_asked(stored)
            given = stored["given"]
        # What a run left to be worked out stays so, even if its preset now has a value for it.
        automatic = {name: None for name in SETTINGS if filed.get(name, "absent") is None}
    try:
        return automatic | usable(conversion.checked(filed, SETTINGS)), given
    except InputError as error:
        raise InputError(f"--config {path}: {error}") from None


def _clues(asked: Values) -> resolution.Clues:
    dataset = asked.get("dataset", DEFAULTS["dataset"])
    start = asked.get("weights")
    items = getattr(dataset, "items", None)
    backbone = asked.get("backbone")
    side = max(items.array.shape[1:3]) if isinstance(items, Pixels) else 0
    is_named = isinstance(dataset, str) and dataset in sources.NAMED
    are_embeddings = sources.is_embeddings(dataset)
    if isinstance(dataset, str) and "queries" in asked:
        are_embeddings |= sources.is_embeddings(os.path.join(dataset, asked["queries"]))
    clues = resolution.Clues(are_embeddings, is_named, side, is_run(start))
    if clues.weights_are_a_run:
        return clues._replace(implied=_layers_of(Run.open(Path(str(start))), backbone, clues))
    if start is None or is_custom(start) or is_custom(backbone) or clues.are_embeddings:
        return clues
    return clues._replace(implied=weights.implied_settings(start, backbone))


def _layers_of(run: Run, backbone: Any, clues: resolution.Clues) -> Values:
    model = run.model
    if backbone not in (None, model.backbone) and not all(
        map(is_custom, (backbone, model.backbone))
    ):
        raise InputError(f"--weights has the backbone {model.backbone}. Leave out --backbone.")
    if bool(model.input_width) != clues.are_embeddings:
        takes = "embeddings" if model.input_width else "images"
        raise InputError(f"--weights is a run on {takes}, and this data is not. Give {takes}.")
    return {name: x for name, x in vars(model).items() if name in SETTINGS and name != "precision"}
