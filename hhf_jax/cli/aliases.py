"""The flags of the paper's PyTorch code, which `hhf train` takes too but leaves out of its help."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hhf_jax.errors import InputError

if TYPE_CHECKING:
    from hhf_jax.runs.config import Config

METHODS = {"anchor": "proxy-anchor", "nca": "proxy-nca", "dhn": "dhn"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for flag, name in {"--hash_bit": "bits", "--batch_size": "batch_size"}.items():
        parser.add_argument(flag, dest=name, type=int, help=argparse.SUPPRESS)
    for flag in ("--retrieve", "--cuda"):
        parser.add_argument(flag, type=int, help=argparse.SUPPRESS)
    for flag in ("--origin", "--irreg", "--test"):
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--method", type=str.lower, choices=METHODS, help=argparse.SUPPRESS)
    parser.add_argument("--datatype", choices=("full", "mini"), help=argparse.SUPPRESS)


def translate(args: argparse.Namespace) -> None:
    """Rewrite `args` in our own terms."""
    if args.method or args.origin or args.irreg or args.datatype or args.test:
        args.preset = args.preset or "paper"  # a command of theirs asks for their recipe
    if args.method or args.origin:
        if args.loss:
            raise InputError(
                "--method and --origin choose the loss. Give them or --loss, not both."
            )
        args.loss = ("" if args.origin else "hhf-") + METHODS[args.method or "anchor"]
    if args.datatype == "mini":
        if args.dataset not in ("cifar10", "cifar10-mini"):
            raise InputError("Only CIFAR-10 has a mini split. Add --dataset cifar10.")
        args.dataset = "cifar10-mini"
    args.dataset = dataset_name(args.dataset)
    args.top_n = args.retrieve or args.top_n  # --retrieve 0 means the data set's own N
    if args.irreg:
        args.beta = 0.0
    if args.cuda is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = str(args.cuda)


def dataset_name(name: str | None) -> str | None:
    return "imagenet100" if name == "imagenet" else name


def test(config: "Config", folder: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Run the authors' `--test`: score the run that these flags name, or else their .ckpt file."""
    import hhf_jax
    from hhf_jax.api import EXECUTION, FOR_TRAINING
    from hhf_jax.runs.evaluation import FOR_ITS_OWN_DATA, SETTINGS

    theirs = None if folder.exists() else their_checkpoint(config)
    names = {*(SETTINGS if theirs else FOR_ITS_OWN_DATA), *EXECUTION}
    names -= {"dataset", "backbone", "precision", *FOR_TRAINING}  # these describe the training
    wanted = {name: value for name, value in given.items() if name in names}
    return hhf_jax.evaluate(theirs or folder, moved_to=given["dataset"], **wanted)


def their_checkpoint(config: "Config") -> Path | None:
    """Return what `--test` scores: --weights, or the file that their code saves for these flags.

    A pretrained model from the hub or from a folder has no codes to score, so it gives None.
    """
    from hhf_jax.models import published
    from hhf_jax.models.weights import NAMED_WEIGHTS
    from hhf_jax.runs.warm_start import is_run

    if config.weights not in NAMED_WEIGHTS:
        pretrained = published.source_of(config.weights) and not is_run(config.weights)
        return None if pretrained else Path(config.weights)
    method = {"proxy-anchor": "anchor", "proxy-nca": "NCA", "dhn": "DHN"}
    parts = (
        config.dataset.removesuffix("-mini").replace("imagenet100", "imagenet"),
        "mini" if config.dataset.endswith("-mini") else "full",
        "googlenet" if config.backbone == "inception_v3" else "resnet",
        config.bits,
        config.batch_size,
        method.get(config.loss.removeprefix("hhf-")),
        config.loss.startswith("hhf-"),
    )
    start = "_".join(map(str, parts)) + "_"
    found = sorted(path for path in Path("result").glob("*.ckpt") if path.name.startswith(start))
    if len(found) > 1:
        raise InputError(f"Several files start with result/{start}. Choose one with --weights.")
    return found[0] if found else None
