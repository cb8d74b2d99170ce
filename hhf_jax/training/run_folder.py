"""A run on disk. `docs/formats.md` describes its files."""

import json
import platform
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import hhf_jax
from hhf_jax import storage
from hhf_jax.data import sources
from hhf_jax.data.dataset import Split
from hhf_jax.errors import InputError, some
from hhf_jax.models import weights
from hhf_jax.models.weights import Variables
from hhf_jax.training import checkpoints
from hhf_jax.training.config import Config

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "pillow")


@dataclass(frozen=True)
class Facts:
    """What a config came to, given its data and weights."""

    fingerprint: str
    num_classes: int
    zeta: float
    input_width: int | None  # of embeddings; None for images
    weights_digest: str | None
    steps: int
    steps_per_epoch: int


@dataclass(frozen=True)
class Run:
    folder: Path
    config: Config
    facts: Facts

    @classmethod
    def open(cls, folder: Path) -> "Run":
        path = folder / "config.json"
        if not path.is_file():
            raise InputError(
                f"{folder} is not a run: it has no config.json. Give the --out of hhf train."
            )
        stored = storage.read_versioned(path)
        with storage.reporting_damage(path):
            return cls(folder, Config.from_json(stored), Facts(**stored["facts"]))

    @property
    def checkpoints(self) -> Path:
        return self.folder / "checkpoints"

    @property
    def has_progress(self) -> bool:
        return (self.folder / "metrics.json").exists() or checkpoints.latest_step(
            self.checkpoints
        ) is not None

    def write(self, split: Split, frozen: Variables | None) -> None:
        """The config goes first, so that whatever a kill leaves is recognised as this run."""
        versions = {name: metadata.version(name) for name in LIBRARIES}
        versions |= {"hhf_jax": hhf_jax.__version__, "python": platform.python_version()}
        stored = {"format_version": storage.FORMAT_VERSION, **asdict(self.config)}
        stored |= {"facts": asdict(self.facts), "versions": versions}
        storage.write_json(self.folder / "config.json", stored)
        storage.write_arrays(self.folder / "split.npz", vars(split))
        if frozen is not None:
            weights.save(self.folder / "backbone.safetensors", frozen)

    def split(self) -> Split:
        with storage.reporting_damage(self.folder / "split.npz"):
            return Split(**storage.read_arrays(self.folder / "split.npz"))

    def frozen_backbone(self) -> Variables | None:
        if self.config.backbone is None or self.config.trains_backbone:
            return None
        return weights.restore(self.folder / "backbone.safetensors", str(self.facts.weights_digest))

    def trained(self) -> tuple[Variables, int]:
        """The latest checkpoint's variables, without a frozen backbone, and its step."""
        stored = checkpoints.read(self.checkpoints)
        return weights.with_backbone(stored, None), int(stored["step"])

    def log(self) -> list[dict[str, Any]]:
        """A last line that a kill cut short is left out."""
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
        path = self.folder / "metrics.json"
        if not path.exists():
            raise InputError(f"{self.folder} is not finished. Run its train command again.")
        with storage.reporting_damage(path):
            return json.loads(path.read_bytes())


def existing_run(folder: Path, config: Config) -> Run | None:
    """The run that has made progress in `folder`, which must have this config."""
    if not (folder / "config.json").exists():
        storage.require_vacant(folder, "a run")
        return None
    if not (run := Run.open(folder)).has_progress:
        return None
    old, new = _recipe(run.config), _recipe(config)
    if changes := [
        f"{name} is {old[name]}, not {new[name]}" for name in new if old[name] != new[name]
    ]:
        raise InputError(
            f"{folder} holds a run with another config: its {some(changes)}. Choose another --out."
        )
    return run


def _recipe(config: Config) -> dict[str, Any]:
    """Without N, which only scores, and paths, which may move. `Facts` has their digests."""
    values = asdict(config) | {"data_dir": None, "top_n": None}
    if sources.is_path(config.dataset):
        values["dataset"] = "a path"
    if config.weights not in ("imagenet", "none"):
        values["weights"] = "a file"
    return values


def dataset_name(config: Config) -> str:
    return Path(config.dataset).name if sources.is_path(config.dataset) else config.dataset


def default_folder(config: Config) -> Path:
    """The same for the same command, so that it resumes, and different for any other."""
    name = Path(dataset_name(config)).stem.replace(":", "-")
    values, usual = asdict(replace(config, data_dir=None, top_n=None)), asdict(Config(""))
    # Without the defaults, so that a setting which a later release adds moves no run.
    tag = storage.digest({key: value for key, value in values.items() if value != usual[key]})[:6]
    return Path("runs", f"{name}-{config.loss}-{config.bits}bit-{tag}")
