"""What the scripts share: two flags, and how they start and fail."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from hhf_jax import InputError
from hhf_jax.system import runtime


def parser(description: str | None, out: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data-dir", metavar="DIR", help="where the data sets are")
    parser.add_argument("--out", type=Path, default=out, help="for runs and tables (%(default)s)")
    return parser


def main(parser: argparse.ArgumentParser, work: Callable[[argparse.Namespace], int | None]) -> None:
    args = parser.parse_args()
    runtime.prepare()
    try:
        sys.exit(work(args))
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from here.")
