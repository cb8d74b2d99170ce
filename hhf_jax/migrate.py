"""What earlier releases stored, turned into today's fields.

Migrating happens in memory, when a run or an index is opened. A save then writes today's format.
To change a format, raise `FORMAT_VERSION`, add a step here, and add fixtures of the new one.
"""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import stamps
from hhf_jax.data.quirks import Quirk
from hhf_jax.errors import InputError
from hhf_jax.models.precision import MIXED, ROUNDED

Stored = dict[str, Any]

FORMAT_VERSION = 5
# Up to format 3, a model stored the version of the reader, as `rules`. These ended with each one.
# Those in quotes have no effect any more. They are listed because they are part of a model's id.
QUIRKS_UNTIL: dict[int, tuple[str, ...]] = {
    1: (
        Quirk.WHOLE_JPEGS, Quirk.FLAT_DEEP_GREYS, "fewer_formats", "repeated_links",
        "no_joined_part_names", "floats_are_classes", "label_column_of_tables",
        "no_tables_in_parts",
    ),
    2: (Quirk.ZERO_IS_BLACK, Quirk.ONE_RANGE_FOR_ARRAYS, "system_folders", "no_hub_layouts"),
    3: (
        Quirk.FLAT_HDR, "trusted_class_folders", "raw_labels", "loose_shard_parts",
        "no_query_columns", "uncentred_embeddings",
    ),
    4: (Quirk.NO_COLOUR_PROFILES,),
}  # fmt: skip
LAYERS = ("bits", "backbone", "image_size", "hidden", "code_norm", "slice_width")
PREPROCESSING = ("resampling", "normalisation")


def run_settings(stored: Stored, path: Path) -> Stored:
    """Return a run's config.json as today's release would have written it."""
    version = _version(stored, path)
    if version <= 4:
        stored = {"wide_bits": 0, "first_image_size": 0, "freeze_early": False} | stored
    if version == 4:
        return stored | {"model": _model_of_format_4(stored["model"])}
    if version > 4:
        return stored
    facts = dict(stored.get("facts", {}))
    rules = facts.pop("rules", 1)
    frozen = bool(stored["backbone"] and stored["freeze"])
    if rules == 1:  # a backbone that trained in bfloat16 also encoded in it
        precision = "float32" if stored["freeze"] else stored["precision"]
    else:
        precision = MIXED if frozen and stored["precision"] == "bfloat16" else "float32"
    entry = {name: stored[name] for name in (*LAYERS, *PREPROCESSING) if name in stored}
    entry |= {"input_width": facts.pop("input_width", None), "precision": precision, "rules": rules}
    facts |= {"frozen": frozen, "label_free": stored["loss"] in ("sdc", "lsh", "itq")}
    model = _model(entry)
    new = {"model": model, "facts": facts, "resampling": model.get("resampling")}
    return {"automatic": {}, "given": []} | stored | new


def index_manifest(stored: Stored, path: Path) -> Stored:
    """Return an index.json as today's release would have written it."""
    version = _version(stored, path)
    if version == 4:
        return stored | {"model": stored["model"] and _model_of_format_4(stored["model"])}
    if version > 4:
        return stored
    added: Stored = {"fit": None, "owns_model": False, "weights": None, "excluded": []}
    return added | stored | {"model": stored["model"] and _model(stored["model"])}


def index_columns(columns: Mapping[str, np.ndarray]) -> Stored:
    """Widen the stamps of formats 1 and 2, which have no digests, so their files are read anew."""
    if (old := columns.get("stamps")) is None or old.shape[1] == stamps.WIDTH:
        return dict(columns)
    return {**columns, "stamps": np.pad(old, ((0, 0), (0, stamps.WIDTH - old.shape[1])))}


def checkpoint_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add the count that formats 1 to 4 lack. It is unknown until the next epoch begins."""
    return {"totals/correct": np.full((), -1e30, np.float32), **arrays}


def checkpoint_folder(folder: Path, step: int, scratch: Path) -> Path:
    """Return a folder from which orbax can read `step`. It may be a mended copy in `scratch`.

    In format 1, a path with glob characters left the OCDBT store under `ocdbt.process_0` alone.
    """
    store = Path(str(step), "default")
    unmerged = folder / store / "ocdbt.process_0"
    if (folder / store / "manifest.ocdbt").exists() or not unmerged.exists():
        return folder
    shutil.copytree(folder / str(step), scratch / str(step))
    shutil.copytree(unmerged, scratch / store, dirs_exist_ok=True)
    return scratch


def _version(stored: Stored, path: Path) -> int:
    if (version := stored["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this hhf_jax reads up to {FORMAT_VERSION}. "
            "Upgrade hhf_jax."
        )
    return int(version)


def _model_of_format_4(entry: Stored) -> Stored:
    if not entry["backbone"] or Quirk.NO_COLOUR_PROFILES in entry["quirks"]:
        return entry
    return entry | {"quirks": [*entry["quirks"], Quirk.PROFILES_OF_PLAIN_COLOURS.value]}


def _model(entry: Stored) -> Stored:
    model = dict(entry)
    rules = model.pop("rules", 1)
    backbone = model["backbone"] or ""
    model["quirks"] = [
        str(x) for last, ended in QUIRKS_UNTIL.items() if rules <= last for x in ended
    ]
    if rules <= 2 and backbone.startswith("dinov2"):  # the others have always had this filter
        model["resampling"] = "bilinear"
    if rules <= 2 and backbone.startswith(("dinov2", "vit")) and model["precision"] == MIXED:
        model["precision"] = ROUNDED
    return model
