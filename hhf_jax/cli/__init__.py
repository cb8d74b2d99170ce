"""The `hhf` command. Parsing imports nothing heavy, so each command imports what it needs."""

import argparse
import errno
import io
import os
import sys
from collections.abc import Sequence

import hhf_jax
from hhf_jax.cli import cache, duplicates, evaluate, export, index, report, search, serve, train
from hhf_jax.cli.examples import epilog
from hhf_jax.errors import InputError, UnreadableImageError

COMMANDS = (train, evaluate, report, index, search, duplicates, export, serve, cache)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="hhf",
        description="Train networks that hash images, and search with their codes.",
        epilog=epilog(""),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"hhf_jax {hhf_jax.__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        name, text = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(
            name,
            help=text,
            description=text,
            epilog=epilog(name),
            formatter_class=top.formatter_class,
            allow_abbrev=False,  # a later flag must not change what an earlier command line means
        )
        module.add_arguments(command)
        command.set_defaults(command=module.run)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 2 for a mistake in the input, or 128 + a signal's number."""
    args = parser().parse_args(argv)
    from hhf_jax.system import flag_spelling, progress, runtime

    serving, training = args.command is serve.run, args.command is train.run
    runtime.prepare(keep_memory=not serving, share_gpu=not training)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names may be in any encoding
    try:
        with flag_spelling.for_commands():
            args.command(args)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        progress.note(f"hhf: error: {error}{_remedy(error, args)}")
        return 2
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        progress.note(f"hhf: error: There is not enough memory. {_to_save_memory(training)}")
        return 2
    except KeyboardInterrupt as error:
        stop = flag_spelling.interruption(error, "command")
        progress.note(f"hhf: interrupted. {stop}")
        return 128 + stop.number
    return 0


def _remedy(error: Exception, args: argparse.Namespace) -> str:
    if isinstance(error, UnreadableImageError):
        skippable = hasattr(args, "skip_unreadable")
        return " Replace it, or pass --skip-unreadable." if skippable else " Give another image."
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return (
            ". Free some space, and run it again."
            if full
            else ". Check the path and its permissions."
        )
    return ""


def _to_save_memory(training: bool) -> str:
    if training:
        return "Lower --batch-size or --image-size, or give --precision bfloat16."
    return "Set HHF_ENCODE_BATCH=1, or stop other programs that use the device."
