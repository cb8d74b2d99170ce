"""The `hhf` command. It imports only the module of the subcommand that is asked for.

A subcommand is two functions: `NAME(args)` runs it, and `NAME_flags(parser)` declares its flags.
"""

import argparse
import errno
import importlib
import io
import os
import sys
from collections.abc import Sequence

import hhf_jax
from hhf_jax.errors import InputError, Interrupted, UnreadableImageError
from hhf_jax.system import progress, runtime

# Each subcommand's module, and what it does.
COMMANDS = {
    "train": ("run_commands", "Train a network and score it. Run again, it resumes."),
    "evaluate": ("run_commands", "Score a run, a file of codes, or a .ckpt of the paper's code."),
    "compare": ("run_commands", "Train losses over lengths and seeds, and make a paper's table."),
    "report": ("run_commands", "Write one run's report, or one that compares several."),
    "index": ("index_commands", "Index pictures or embeddings. Run again, it updates the index."),
    "search": ("index_commands", "Find the indexed items that are most like each query."),
    "duplicates": ("index_commands", "List the copies in an index. Nothing is deleted."),
    "export": ("index_commands", "Write an index's codes for a database, or its encoder as ONNX."),
    "serve": ("index_commands", "Search an index from a browser."),
    "cache": ("index_commands", "Show or clear the cache. Runs and indexes never depend on it."),
}
EXAMPLES = (
    "hhf train --dataset digits --bits 12  # needs no download",
    "hhf train --dataset photos --out runs/mine  # a folder per class",
    "hhf train --config runs/mine --loss csq  # the same with another loss",
    "hhf evaluate runs/mine --dataset other_photos --json",
    "hhf evaluate codes.npz  # another program's codes",
    "hhf compare --dataset photos --vary delta 0 0.1 0.2 0.3 --seeds 3",
    "hhf compare --dataset photos --losses csq mine:soft_hinge --bits 16 32 --seeds 3 --out grid",
    "hhf compare --losses csq dch --search learning-rate 0.005 0.015 --search gamma 5 20",
    "hhf report runs/mine runs/other --out both.html",
    "hhf index photos --out photos.index  # needs no labels",
    "hhf index runs/mine photos --out classes.index",
    "hhf index products.parquet --id-column sku --bits 512 --out products.index",
    "hhf search products.index queries.npy -k 5",
    "hhf search photos.index query.jpg --sheet found.png",
    "hhf duplicates photos.index --sheet copies.png",
    "hhf export photos.index --out codes.parquet",
    "hhf export photos.index --out model.onnx",
    "hhf serve photos.index",
    "hhf cache --clear features",
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    def described(text: str, start: str) -> dict:
        examples = "".join(f"\n  {line}" for line in EXAMPLES if line.startswith(start))
        shown = {"epilog": f"examples:{examples}", "description": text, "allow_abbrev": False}
        return shown | {"formatter_class": argparse.RawDescriptionHelpFormatter}

    purpose = "Train networks that hash images, and search with their codes."
    top = argparse.ArgumentParser("hhf", **described(purpose, "hhf"))
    top.add_argument("--version", action="version", version=f"hhf_jax {hhf_jax.__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (home, text) in COMMANDS.items():
        parser = commands.add_parser(name, help=text, **described(text, f"hhf {name}"))
        if name in argv[:1]:
            module = importlib.import_module(f"{__name__}.{home}")
            getattr(module, f"{name}_flags")(parser)
            parser.set_defaults(command=getattr(module, name))
    return top.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Its status is 1 for a failed run, 2 for bad input, or 128 + a signal."""
    argv = sys.argv[1:] if argv is None else argv
    runtime.collect_garbage_rarely()
    args = parse(argv)
    training = argv[0] in ("train", "compare")
    runtime.prepare(keep_memory=argv[0] != "serve", share_gpu=not training)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names may be in any encoding
    try:
        return args.command(args) or 0
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        progress.note(f"hhf: error: {error}{_remedy(error, args)}")
        return 2
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        remedy = "Lower --batch-size or --image-size, or give --precision bfloat16."
        remedy = remedy if training else "Set HHF_ENCODE_BATCH=1, or stop other programs."
        progress.note(f"hhf: error: There is not enough memory. {remedy}")
        return 2
    except KeyboardInterrupt as error:
        stop = error if isinstance(error, Interrupted) else Interrupted()
        progress.note(f"hhf: interrupted. {stop}")
        return 128 + stop.number
    return 0


def _remedy(error: Exception, args: argparse.Namespace) -> str:
    if isinstance(error, UnreadableImageError):
        skippable = hasattr(args, "skip_unreadable")
        return " Replace it, or pass --skip-unreadable." if skippable else " Give another image."
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return ". Free some space, and run it again."
    return ". Check the path and its permissions." if isinstance(error, OSError) else ""
