"""Flags that several commands share."""

import argparse
import json
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hhf_jax.training.runs import Options


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text!r}")
    return int(text)


def add_workers(add: Any) -> None:
    add("--workers", type=positive, metavar="N", help="threads that read images (about one a core)")


def add_index(add: Any) -> None:
    add("index", type=Path, metavar="INDEX")
    add("--images", type=Path, metavar="DIR", help="where the indexed folder is, if it has moved")


def add_execution(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("execution").add_argument
    add("--json", action="store_true", help="print the scores as JSON")
    add("--skip-unreadable", action="store_true", help="leave out images that cannot be decoded")
    add_workers(add)
    add("--distributed", action="store_true", help="join the other processes of a Slurm job or pod")
    add("--coordinator", metavar="HOST:PORT", help="join process 0 at this address")
    add("--processes", type=positive, metavar="N", help="how many processes meet there")
    add("--process-id", type=int, metavar="I", help="which of them this is, from 0")


def start(args: argparse.Namespace) -> "Options":
    """Join any other processes. This must come before the first use of a device."""
    from hhf_jax.training import devices
    from hhf_jax.training.runs import Options

    cluster = (args.coordinator, args.processes, args.process_id)
    if args.distributed or cluster != (None, None, None):
        devices.join_cluster(*cluster)
    return Options(**{f.name: getattr(args, f.name, f.default) for f in fields(Options)})


def print_scores(scores: dict[str, Any], args: argparse.Namespace) -> None:
    from hhf_jax.training import devices, evaluation

    if devices.is_writer():
        print(json.dumps(scores, indent=2) if args.json else evaluation.summary(scores), flush=True)
