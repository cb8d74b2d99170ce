"""A run on disk. `docs/formats.md` describes its files."""

import json
import platform
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import hhf_jax
from hhf_jax import migrate
from hhf_jax.config.conversion import as_asked
from hhf_jax.config.settings import Config
from hhf_jax.custom import name_of
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.backbones import NAMED_WEIGHTS
from hhf_jax.models.variables import Variables, restore_variables, save_variables, with_backbone
from hhf_jax.runs import checkpoints
from hhf_jax.runs.facts import Facts, split_digest
from hhf_jax.system import storage

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "pillow")
Digests = np.ndarray | None  # None if the items are not files


def is_run(place: object) -> bool:
    """Tell whether a `weights` setting names a run. A downloaded model has a config.json too."""
    if not isinstance(place, str) or place in NAMED_WEIGHTS:
        return False
    return any(Path(place, name).exists() for name in ("split.npz", "checkpoints"))


@dataclass(frozen=True)
class Run:
    folder: Path
    model: Architecture
    facts: Facts
    settings: Config | dict[str, Any]  # a config, or a config.json that has not been checked

    @classmethod
    def open(cls, folder: Path) -> "Run":
        if not (path := folder / "config.json").is_file():
            raise InputError(
                f"{folder} is not a run: it has no config.json. Give the --out of hhf train."
            )
        with storage.reporting_damage(path):
            stored = migrate.run_settings(storage.read_json(path), path)
            model = Architecture.from_json(stored["model"])
            facts = Facts(**stored["facts"])
        return cls(folder, model, facts, stored)

    @cached_property
    def config(self) -> Config:
        """Return the training settings. Loading the model needs none of them."""
        if isinstance(self.settings, Config):
            return self.settings
        with storage.reporting_damage(self.folder / "config.json"):
            return Config(**as_asked(self.settings))

    @property
    def checkpoints(self) -> Path:
        return self.folder / "checkpoints"

    @property
    def is_finished(self) -> bool:
        return self.has_results(self.folder)

    @staticmethod
    def has_results(folder: Path) -> bool:
        return (folder / "metrics.json").exists()

    @property
    def has_checkpoint(self) -> bool:
        return checkpoints.latest_step(self.checkpoints) is not None

    def write(
        self, used: dict[str, Any], split: Split, frozen: Variables | None, digests: Digests
    ) -> None:
        """Write what the run starts from. `used` holds the settings that followed from the data.

        The config is written first, so that a half-written folder is still recognised as this run.
        """
        asked = self.config.to_json()
        stored = {"format_version": migrate.FORMAT_VERSION, **asked, **used}
        pairs = {name: (asked[name], used[name]) for name in used if name != "loss_options"}
        for name, value in used["loss_options"].items():
            pairs[f"loss_options.{name}"] = asked["loss_options"][name], value
        stored["automatic"] = {k: {"asked": a, "used": u} for k, (a, u) in pairs.items() if a != u}
        stored["given"] = self.config.given
        stored |= {"model": asdict(self.model), "facts": asdict(self.facts), **self._versions()}
        storage.write_json(self.folder / "config.json", stored)
        storage.write_arrays(self.folder / "split.npz", vars(split))
        if frozen is not None:
            save_variables(self.folder / "backbone.safetensors", frozen)
        if digests is None:
            (self.folder / "files.npz").unlink(missing_ok=True)
        else:
            storage.write_arrays(self.folder / "files.npz", {"digests": digests})

    def _versions(self) -> dict[str, Any]:
        """Return the library versions that the run began with, and any that it resumed with."""
        today = {name: metadata.version(name) for name in LIBRARIES}
        today |= {"hhf_jax": hhf_jax.__version__, "python": platform.python_version()}
        if not (self.is_finished or self.has_checkpoint):
            return {"versions": today}
        stored = storage.read_json(self.folder / "config.json")
        first = stored.get("versions", {})
        later = stored.get("resumed_with", [])
        if not self.is_finished and today != [first, *later][-1]:
            later = [*later, today]
        return {"versions": first} | ({"resumed_with": later} if later else {})

    def write_results(self, scores: dict[str, Any], details: dict[str, Any]) -> None:
        storage.write_arrays(self.folder / "details.npz", details)
        storage.write_json(self.folder / "metrics.json", scores)

    def provenance(self, step: int) -> dict[str, Any]:
        config = self.config
        epoch = step // self.facts.steps_per_epoch
        recipe = {
            "trained_on": sources.short_name(config.dataset, self.facts.fingerprint),
            "loss": name_of(config.loss),
            "preset": config.preset,
            "model": config.describe_model(),
        }
        return recipe | {"epoch": epoch, "step": step}

    def used_settings(self) -> dict[str, Any]:
        stored = storage.read_json(self.folder / "config.json")
        return {name: stored.get(name, value) for name, value in self.config.to_json().items()}

    def split(self) -> Split:
        with storage.reporting_damage(self.folder / "split.npz"):
            arrays = storage.read_arrays(self.folder / "split.npz")
            return Split(*(arrays[field.name] for field in fields(Split)))

    def file_digests(self) -> Digests:
        """Return the digest of each item's file, if the run has them."""
        if not (path := self.folder / "files.npz").exists():
            return None
        with storage.reporting_damage(path):
            return storage.read_arrays(path)["digests"]

    def changed_files(self, dataset: Dataset, split: Split) -> np.ndarray:
        """Return the split's rows whose files are not what the run had under these names."""
        if (stored := self.file_digests()) is None or (digests := dataset.items.digests()) is None:
            return np.zeros(0, np.int64)
        return np.intersect1d(np.flatnonzero(stored != digests), split.rows)

    def has_the_split_of(self, dataset: Dataset) -> bool:
        """Return whether the data's own split, or its lack of one, is as when the run began."""
        return self.facts.split_digest in (None, split_digest(dataset))

    def frozen_backbone(self) -> Variables | None:
        if not self.facts.frozen:
            return None
        path = self.folder / "backbone.safetensors"
        return restore_variables(path, str(self.facts.weights_digest))

    def trained(self) -> tuple[Variables, int]:
        """Return the latest checkpoint's variables, without a frozen backbone, and its step."""
        stored = checkpoints.read(self.checkpoints)
        return with_backbone(stored, None), int(stored["step"])

    def log(self) -> list[dict[str, Any]]:
        """Return the log's entries, without a last line that a kill cut short."""
        path = self.folder / "log.jsonl"
        with storage.reporting_damage(path):
            lines = path.read_text().split("\n")[:-1] if path.exists() else []
            return [json.loads(line) for line in lines]

    def rewind_log(self, step: int) -> list[dict[str, Any]]:
        kept = [entry for entry in self.log() if entry["step"] <= step]
        storage.write_text(self.folder / "log.jsonl", "".join(json.dumps(e) + "\n" for e in kept))
        return kept

    def append_log(self, entry: dict[str, Any]) -> None:
        with (self.folder / "log.jsonl").open("a") as file:
            file.write(json.dumps(entry) + "\n")

    def metrics(self) -> dict[str, Any]:
        if not self.is_finished:
            raise InputError(f"{self.folder} is not finished. Run its train command again.")
        with storage.reporting_damage(self.folder / "metrics.json"):
            return json.loads((self.folder / "metrics.json").read_bytes())
