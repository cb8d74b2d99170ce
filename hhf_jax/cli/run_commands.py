"""The subcommands that make and read runs. Their flags are made from `config.settings`."""

import argparse
import json
import shlex
from collections.abc import Collection
from dataclasses import Field, fields
from functools import partial
from pathlib import Path
from typing import Any

from hhf_jax import api
from hhf_jax.config import conversion, methods
from hhf_jax.config.settings import DEFAULTS, GROUPS, KEYWORDS, Options, flag
from hhf_jax.data.sources.named import CATALOGUES, NAMED
from hhf_jax.errors import InputError
from hhf_jax.evaluation import code_files
from hhf_jax.evaluation.scores import summary
from hhf_jax.runs import dry_run
from hhf_jax.runs.comparing import plan_comparison
from hhf_jax.runs.configuring import config_and_reader
from hhf_jax.system import processes, progress

# The settings that most people need. With --out, they come first in the help of `hhf train`.
MAIN_SETTINGS = (
    "dataset", "data_dir", "bits", "preset", "loss", "weights", "image_size", "epochs",
    "batch_size",
)  # fmt: skip


def train_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--dataset D] [--bits K] [--preset NAME] [--out RUN] [options]"
    parser.description = f"{parser.description}\nA flag overrides the preset's value."
    main = parser.add_argument_group("The main flags")
    for name in MAIN_SETTINGS:
        _add_setting(main, name)
    main.add_argument("--out", type=Path, metavar="RUN", help="the run's folder (under runs/)")
    add_settings(parser, KEYWORDS.keys() - MAIN_SETTINGS).add_argument(
        "--dry-run", action="store_true", help="make every check, print the config, and stop"
    )


def train(args: argparse.Namespace) -> None:
    given = given_settings(args)
    if not args.dry_run:
        return _print_scores(api.train(out=args.out, **given).scores, args)
    config, read = config_and_reader(given)
    print(json.dumps(config.to_json(), indent=2), flush=True)
    dry_run.check(config, args.out, _options(given), read)


def evaluate_flags(parser: argparse.ArgumentParser) -> None:
    parser.description = f"{parser.description}\n--dataset names other data, or the run's, moved."
    parser.add_argument("run", type=Path, nargs="?", metavar="RUN", help="or a file of codes")
    parser.add_argument("--top-n", nargs="+", metavar="N", help="N of mAP@N, or several")
    add_settings(parser, {*api.EVALUATING} - {"backbone", "top_n"})


def evaluate(args: argparse.Namespace) -> None:
    words = args.top_n or []
    if not (run := args.run or (len(words) > 1 and words.pop())):  # --top-n took the run too
        raise InputError("Give the run to score, as in hhf evaluate runs/mine.")
    top_n = [int(word) if word.isdecimal() else word for word in words] or None
    _print_scores(api.evaluate(run, **given_settings(args) | {"top_n": top_n}), args)
    if code_files.is_code_file(run) and not args.json:
        progress.note(f"For its plots, run: {shlex.join(['hhf', 'report', str(run)])}")


def compare_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--losses LOSS...] [--bits K...] [--seeds N] [--out GRID] [options]"
    add = parser.add_argument
    losses = "any that hhf train takes, or a .npz or .mat file of codes (the preset's loss)"
    add("--losses", nargs="+", metavar="LOSS", help=losses)
    add("--bits", nargs="+", type=int, dest="lengths", metavar="K", help="the code lengths (48)")
    add("--seeds", type=int, default=1, metavar="N", help="how many, from --seed up (1)")
    lists: Any = {"nargs": "+", "action": "append", "default": [], "metavar": ("NAME", "X")}
    add_list = partial(add, **lists)
    add_list("--search", help="a setting and its values. Each loss takes its best, on validation")
    add_list("--vary", help="a setting and its values. Each gets a row, and a point in a plot")
    also = "more columns: hpe, eta_global, eta_local, bit_bias or neighbours_kept"
    add("--also", nargs="+", default=[], metavar="SCORE", help=also)
    add("--out", type=Path, default="runs/compare", metavar="GRID", help="(runs/compare)")
    add("--dry-run", action="store_true", help="check every run, list them, and stop")
    add_settings(parser, KEYWORDS.keys() - {"loss", "bits"})


def compare(args: argparse.Namespace) -> int:
    given = given_settings(args)
    axes = {
        "losses": args.losses,
        "bits": args.lengths,
        "seeds": args.seeds,
        "search": _values_by_name(args.search),
        "vary": _values_by_name(args.vary),
    }
    if args.dry_run:
        grid = plan_comparison(given.pop("dataset", None), args.out, **axes, given=given).grid
        for job, is_done in grid.check(_options(given)) if grid else ():
            print("done" if is_done else "to run", job.folder)
        return 0
    found = api.compare(out=args.out, also=args.also, **axes, **given)
    if processes.is_writer():
        listed = [{"loss": k[0], "bits": k[1], "scores": x} for k, x in found.scores.items()]
        print(json.dumps(listed, indent=2) if args.json else found.table.markdown(), flush=True)
    return 1 if found.failures else 0


def _values_by_name(lists: list[list[str]]) -> dict[str, list[str]]:
    merged: dict[str, list[str]] = {}
    for name, *values in lists:
        merged.setdefault(name.replace("-", "_"), []).extend(values)
    return merged


def _options(given: dict[str, Any]) -> Options:
    return Options(**{name: given[name] for name in api.OPTIONS if name in given})


def report_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="or a file of codes")
    parser.add_argument("--out", type=Path, help="RUN/report.html, or ./report.html for several")


def report(args: argparse.Namespace) -> None:
    from hhf_jax.report import page  # Matplotlib is slow to import

    first = args.runs[0]
    if len(args.runs) > 1:
        usual = Path("report.html")
    else:
        usual = first.with_suffix(".html") if first.is_file() else first / "report.html"
    print(page.write(args.runs, args.out or usual))


def add_settings(parser: argparse.ArgumentParser, names: Collection[str]) -> Any:
    """Add these settings' flags, under the headings of their groups. Return the last section."""
    for group in GROUPS:
        section = parser.add_argument_group(str(group.__doc__).rstrip("."))
        for declared in fields(group):
            if declared.name in names:
                _add_setting(section, declared.name)
    section.add_argument("--json", action="store_true", help="print the scores as JSON")
    return section


def _add_setting(section: Any, name: str) -> None:
    spelling = "--set" if name == "loss_options" else flag(name)
    section.add_argument(spelling, dest=name, **_argument(KEYWORDS[name]))


def _argument(declared: Field) -> dict[str, Any]:
    """Return argparse's keywords for a setting. The setting itself checks its value."""
    datasets = ", ".join([*NAMED, *(f"{start}NAME" for start in CATALOGUES)])
    about = declared.metadata["about"].format(default=DEFAULTS[declared.name], datasets=datasets)
    if choices := declared.metadata["choices"]:
        about += ": " + ", ".join(map(methods.label, choices))
    if declared.name == "loss_options":
        return {"help": about, "type": _option, "action": "append", "metavar": "NAME=X"}
    if (kind := conversion.kind_of(declared.name)) is bool:
        return {"help": about, "action": argparse.BooleanOptionalAction}
    if isinstance(DEFAULTS[declared.name], tuple):
        return {"help": about, "metavar": "X,..."}
    numbers = {int: {"type": int, "metavar": "N"}, float: {"type": float, "metavar": "X"}}
    return {"help": about} | numbers.get(kind, {"metavar": "NAME"})


def _option(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give NAME=NUMBER, not {text!r}") from None


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    given = {name: x for name, x in vars(args).items() if name in KEYWORDS and x is not None}
    return {name: dict(x) if name == "loss_options" else x for name, x in given.items()}


def _print_scores(scores: dict[str, Any], args: argparse.Namespace) -> None:
    if processes.is_writer():
        print(json.dumps(scores, indent=2) if args.json else summary(scores), flush=True)
