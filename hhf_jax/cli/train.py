"""Train a network and score it. The same command resumes an interrupted run."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from hhf_jax.cli import aliases, flags

DATASETS = "digits (default), cifar10, cifar10-mini, cifar100, imagenet100, coco, tfds:NAME"
LOSSES = (
    "hhf-proxy-anchor, proxy-anchor, hhf-proxy-nca, proxy-nca, hhf-dhn, dhn, csq, orthohash, "
    "hyp2, hashnet, dpsh, dtsh, dch, dcwh, dnnh, lsh, itq"
)
BACKBONES = "resnet50, resnet18, inception_v3, efficientnet_lite0, small_cnn"
SWITCH = argparse.BooleanOptionalAction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--dataset D] [--bits K] [--preset NAME] [--out RUN] [options]"
    add = parser.add_argument
    add("--dataset", metavar="D", help=f"{DATASETS}, or a folder, table, list or .npz file")
    add("--data-dir", metavar="DIR", help="where the data set or its images are")
    add("--bits", type=int, metavar="K", help="code length, 1 to 256 (48)")
    add("--preset", metavar="NAME", help="paper, cpu, tuned or finetune. Flags override it")
    add("--out", type=Path, metavar="RUN", help="the run folder (under runs/)")
    add("--seed", type=int, metavar="N", help="for the starting weights and the batches (0)")
    _add_data(parser.add_argument_group("data").add_argument)
    _add_loss(parser.add_argument_group("loss").add_argument)
    _add_model(parser.add_argument_group("model").add_argument)
    _add_optimizer(parser.add_argument_group("optimizer").add_argument)
    flags.add_execution(parser)
    add("--eval-every", type=flags.positive, metavar="N", help="also log mAP every N epochs")
    add("--tensorboard", action="store_true", help="also log to RUN/tensorboard")
    add("--dry-run", action="store_true", help="print the resolved config and stop")
    aliases.add_arguments(parser)


def _add_data(add: Any) -> None:
    add("--protocol", metavar="NAME", help="standard, validation, unseen or unseen-validation")
    add("--top-n", type=int, metavar="N", help="N of mAP@N (the paper's, or the whole database)")
    add("--split-seed", type=int, metavar="N", help="for every split that is not given (0)")
    add("--encoding", metavar="NAME", help="the code page of a table or list that is not Unicode")
    add("--file-column", metavar="NAME", help="the table's column of file names")
    add("--label-column", metavar="NAME", help="the table's column of labels")
    add("--label-separator", metavar="TEXT", help="what joins several labels in a cell")


def _add_loss(add: Any) -> None:
    add("--loss", metavar="NAME", help=LOSSES)
    add("--alpha", type=float, metavar="X", help="Proxy-Anchor's scale")
    add("--delta", type=float, metavar="X", help="HHF's slack")
    add("--beta", type=float, metavar="X", help="the weight of the quantisation term")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=X",
        help="any keyword of the loss",
    )
    add("--proxy-init", metavar="NAME", help="random, codebook, semantic or hadamard")


def _add_model(add: Any) -> None:
    add("--backbone", metavar="NAME", help=BACKBONES)
    add("--weights", metavar="W", help="imagenet, none, or a .pth or .safetensors file")
    add("--freeze", action=SWITCH, help="train the head alone, on cached features")
    add("--image-size", type=int, metavar="N", help="images are resized to N x N")
    add("--flip", action=SWITCH, help="mirror training images at random")
    add("--crop", type=float, metavar="X", help="crop at random, keeping at least this much (1)")
    add(
        "--statistics", metavar="NAME", help="of the backbone's BatchNorm: batch, stored or rebased"
    )
    add("--hidden", type=_widths, metavar="N,...", help="the head's hidden widths, or none")
    add("--dropout", type=float, metavar="X", help="on the features that enter the head")
    add("--code-norm", action=SWITCH, help="end the head with BatchNorm")
    add("--precision", metavar="NAME", help="float32 or bfloat16, for a backbone that trains")


def _add_optimizer(add: Any) -> None:
    add("--epochs", type=int, metavar="N", help="exactly, unless --min-steps is given too")
    add("--min-steps", type=int, metavar="N", help="add epochs until there are this many steps")
    add("--batch-size", type=int, metavar="N", help="over all devices")
    add("--optimizer", metavar="NAME", help="sgd or adamw")
    add("--learning-rate", type=float, metavar="X")
    add("--backbone-rate", type=float, metavar="X", help="the backbone's multiple of that")
    add("--proxy-learning-rate", type=float, metavar="X", help="0 fixes the proxies")
    add("--weight-decay", type=float, metavar="X")
    add("--clip-norm", type=float, metavar="X", help="clip the gradient to this norm (0: never)")
    add("--head-steps", type=int, metavar="N", help="first fit the head to frozen features")
    add("--schedule", metavar="NAME", help="step, cosine or warmup-cosine")
    add(
        "--patience",
        type=int,
        metavar="N",
        help="stop after N epochs with no better validation mAP",
    )


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give NAME=NUMBER, not {text!r}") from None


def _widths(text: str) -> tuple[int, ...]:
    return () if text == "none" else tuple(map(flags.positive, text.split(",")))


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    from hhf_jax import progress
    from hhf_jax.training import presets
    from hhf_jax.training.config import Config

    aliases.translate(args)
    given: dict[str, Any] = {
        field.name: getattr(args, field.name, None) for field in fields(Config)
    }
    given["loss_options"] = dict(args.set)
    known = presets.objective_of(given).options
    for name in ("alpha", "delta"):
        if (value := getattr(args, name)) is not None and name in known:
            given["loss_options"][name] = value
        elif value is not None:  # the authors' code takes both with every loss
            progress.warn(f"--{name} has no effect on this loss.")
    return given


def run(args: argparse.Namespace) -> None:
    import json
    from dataclasses import asdict

    from hhf_jax import progress
    from hhf_jax.training import authors, devices, presets, run_folder, runs

    given = given_settings(args)
    config = presets.resolve(given)
    if args.dry_run:
        print(json.dumps(asdict(config), indent=2))
        return
    folder, options = args.out or run_folder.default_folder(config), flags.start(args)
    if not args.test:
        flags.print_scores(runs.train(config, folder, options), args)
        if devices.is_writer():
            from hhf_jax.report import page

            progress.note(f"Report: {page.write([folder], folder / 'report.html')}")
    elif not folder.exists() and (checkpoint := aliases.their_checkpoint(config)):
        flags.print_scores(authors.evaluate(checkpoint, given, options), args)
    else:
        flags.print_scores(runs.evaluate(folder, options, given), args)
