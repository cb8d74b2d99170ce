"""Train a network and score it. The same command resumes an interrupted run."""

import argparse
import json
import pkgutil
from pathlib import Path
from typing import Any

from hhf_jax.cli import aliases, flags

SWITCH = argparse.BooleanOptionalAction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--dataset D] [--bits K] [--preset NAME] [--out RUN] [options]"
    parser.description = f"{__doc__}\nDefaults are in parentheses, or come from the preset."
    add = parser.add_argument
    flags.listing(
        add("--dataset", metavar="D"),
        "a folder, table, list or file of embeddings, tfds:NAME, or one of {} (digits)",
        lambda: _registry("data.sources:NAMED"),
    )
    add("--data-dir", metavar="DIR", help="where the data set or its images are")
    add("--bits", type=int, metavar="K", help="code length, 1 to 256 (48)")
    add(
        "--preset",
        metavar="NAME",
        help="finetune (for the paper's data), best (for your own) or paper. Flags override it",
    )
    add("--out", type=Path, metavar="RUN", help="the run folder (under runs/)")
    add(
        "--seed", type=int, metavar="N", help="the seed of the starting weights and the batches (0)"
    )
    add(
        "--config",
        metavar="FILE",
        help="start from the settings of a run, or a JSON or YAML file",
    )
    flags.add_data(parser.add_argument_group("data").add_argument)
    _add_loss(parser.add_argument_group("loss").add_argument)
    _add_model(parser.add_argument_group("model").add_argument)
    _add_optimizer(parser.add_argument_group("optimizer").add_argument)
    flags.add_execution(parser)
    add("--eval-every", type=flags.positive, metavar="N", help="also log mAP every N epochs")
    add("--tensorboard", action="store_true", help="also log to RUN/tensorboard")
    add("--dry-run", action="store_true", help="check everything, print the config, and stop")
    aliases.add_arguments(parser)


def _add_loss(add: Any) -> None:
    flags.listing(
        add("--loss", metavar="NAME"),
        "{}",
        lambda: map(_registry("training.methods:label"), _registry("training.methods:METHODS")),
    )
    add("--alpha", type=float, metavar="X", help="Proxy-Anchor's scale")
    add("--delta", type=float, metavar="X", help="HHF's slack")
    add("--min-zeta", type=float, metavar="X", help="raise HHF's automatic zeta to at least this")
    add("--beta", type=float, metavar="X", help="the weight of the quantisation term")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=X",
        help="any keyword of the loss",
    )
    add(
        "--proxy-init",
        metavar="NAME",
        help="how the proxies start: random, codebook, semantic, hadamard or cnnh",
    )
    flags.listing(
        add("--centers", metavar="HOW"),
        "how the proxies move: {}",
        lambda: _registry("training.methods:CENTERS"),
    )


def _add_model(add: Any) -> None:
    flags.listing(
        add("--backbone", metavar="NAME"), "{}", lambda: _registry("models.backbones:BACKBONES")
    )
    add(
        "--weights",
        metavar="W",
        help="a Hugging Face hub name such as timm/resnet50.a1_in1k, a downloaded model's folder, "
        "a weight file, an earlier run, imagenet (the backbone's own weights) or none",
    )
    add("--freeze", action=SWITCH, help="train the head alone, on cached features")
    add("--image-size", type=int, metavar="N", help="images are resized to N x N")
    add(
        "--resampling",
        metavar="NAME",
        help="the filter for resizing, such as bicubic (the model's own)",
    )
    add("--flip", action=SWITCH, help="mirror training images at random")
    add("--crop", type=float, metavar="X", help="crop at random, keeping at least this much (1)")
    add(
        "--statistics",
        metavar="NAME",
        help="what the backbone's BatchNorm normalises by: batch, stored or rebased",
    )
    add("--hidden", type=_widths, metavar="N,...", help="the head's hidden widths, or none")
    add("--slice-width", type=int, metavar="N", help="DNNH's head: N features for each bit (0)")
    add("--dropout", type=float, metavar="X", help="the share of the head's inputs to drop")
    add("--code-norm", action=SWITCH, help="end the head with BatchNorm")
    add("--precision", metavar="NAME", help="float32 or bfloat16, for the backbone")


def _add_optimizer(add: Any) -> None:
    add("--epochs", type=int, metavar="N", help="how many to train; only --min-steps adds more")
    add("--min-steps", type=int, metavar="N", help="add epochs until there are this many steps")
    add("--batch-size", type=int, metavar="N", help="the items in a step, over all devices")
    add(
        "--optimizer",
        metavar="NAME",
        help="sgd, adamw, or lamb (with adamw for the head)",
    )
    add("--learning-rate", type=float, metavar="X", help="the head's highest learning rate")
    add(
        "--backbone-rate",
        type=float,
        metavar="X",
        help="the backbone's learning rate, as a multiple of the head's",
    )
    add("--proxy-learning-rate", type=float, metavar="X", help="0 fixes the proxies")
    add("--weight-decay", type=float, metavar="X", help="for all weights, the proxies too")
    add("--clip-norm", type=float, metavar="X", help="clip the gradient to this norm (0: never)")
    add("--head-steps", type=int, metavar="N", help="first fit the head alone for at least N steps")
    add("--refit-head", action=SWITCH, help="at the end, fit the head alone again")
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


def _registry(name: str) -> Any:
    return pkgutil.resolve_name(f"hhf_jax.{name}")


def run(args: argparse.Namespace) -> None:
    import hhf_jax
    from hhf_jax.runs import dry_run, open_for_training, resolution, settings
    from hhf_jax.runs.config import Options

    aliases.translate(args)
    given = flags.keywords(args, settings.KINDS) | {"set": dict(args.set)}
    if args.dry_run:
        config = resolution.resolve(given)
        print(json.dumps(config.to_json(), indent=2), flush=True)
        dry_run.check(config, args.out, Options(**flags.keywords(args, settings.OPTIONS)))
    elif args.test:
        config = resolution.resolve(given)
        folder = args.out or open_for_training.default_folder(config)
        flags.print_scores(aliases.test(config, folder, given), args)
    else:
        flags.print_scores(hhf_jax.train(out=args.out, **given).scores, args)
