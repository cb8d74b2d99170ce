"""Flags that several commands share."""

import argparse
import json
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from hhf_jax.retrieval import ORDERS


class _Names:
    def __init__(self, names: Callable[[], Iterable[str]]) -> None:
        self.names = names

    def __str__(self) -> str:
        return ", ".join(self.names())


def listing(action: argparse.Action, text: str, names: Callable[[], Iterable[str]]) -> None:
    """Set a flag's help to `text`, with `names()` in place of {}. Only printing calls `names`."""
    vars(action).update(help=text.format("%(names)s"), names=_Names(names))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text!r}")
    return int(text)


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0 up, not {text!r}")
    return int(text)


def add_order(add: Any) -> None:
    add(
        "--order",
        choices=ORDERS,
        help="by both codes (similar, the default), or by the distance of the main code alone",
    )


def add_precision(add: Any) -> None:
    add(
        "--precision",
        choices=("float32", "bfloat16"),
        help="bfloat16 is faster where the hardware has it, and gives slightly different codes",
    )


def add_workers(add: Any) -> None:
    add("--workers", type=positive, metavar="N", help="threads that read images (about one a core)")


def add_index(add: Any) -> None:
    add("index", type=Path, metavar="INDEX")
    add("--images", type=Path, metavar="DIR", help="where the indexed folder is, if it has moved")


def add_sheet(add: Any) -> None:
    add("--sheet", type=Path, metavar="FILE", help="also save a contact sheet, as .png or .jpg")


def add_data(add: Any) -> None:
    add("--protocol", metavar="NAME", help="standard, validation, unseen or unseen-validation")
    add("--top-n", type=int, metavar="N", help="N of mAP@N (the paper's, or the whole database)")
    add("--split-seed", type=int, metavar="N", help="the seed of any split that the data lacks (0)")
    add("--encoding", metavar="NAME", help="the code page of a table or list that is not Unicode")
    add("--file-column", metavar="NAME", help="the column of file names, or of pictures")
    add("--label-column", metavar="NAME", help="the column of labels, by its name or number")
    add("--label-separator", metavar="TEXT", help="what joins several labels in a cell")
    add(
        "--classes",
        metavar="WHICH",
        help="which nested folders are the classes: top or innermost (top)",
    )


def add_execution(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("execution").add_argument
    add("--json", action="store_true", help="print the scores as JSON")
    add("--skip-unreadable", action="store_true", help="leave out images that cannot be decoded")
    add_workers(add)
    add("--distributed", action="store_true", help="join the other processes of a Slurm job or pod")
    add("--coordinator", metavar="HOST:PORT", help="join process 0 at this address")
    add("--processes", type=positive, metavar="N", help="how many processes meet there")
    add("--process-id", type=int, metavar="I", help="which of them this is, from 0")


def keywords(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name in names}


def print_scores(scores: dict[str, Any], args: argparse.Namespace) -> None:
    from hhf_jax.evaluation.scores import summary
    from hhf_jax.system import processes

    if processes.is_writer():
        print(json.dumps(scores, indent=2) if args.json else summary(scores), flush=True)
