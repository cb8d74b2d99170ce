"""Show what is kept between commands, or clear it. Runs and indexes never depend on it."""

import argparse

from hhf_jax.system import CACHE_KINDS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--clear",
        nargs="*",
        choices=(*CACHE_KINDS, "all"),
        metavar="KIND",
        help=f"delete any of {', '.join(CACHE_KINDS)} or all (features and compiled)",
    )


def run(args: argparse.Namespace) -> None:
    from hhf_jax.system import cache, storage

    if args.clear is not None:
        for kind in CACHE_KINDS if "all" in args.clear else args.clear or cache.RECOMPUTED:
            cache.clear(kind)
    print(storage.cache_folder())
    for kind, meaning in CACHE_KINDS.items():
        size = sum(entry.size for entry in cache.entries(kind))
        print(f"  {kind:9}{size / 1e6:12,.1f} MB  {meaning}")
    print(f"Features and programs are kept within {cache.limit() / 1e9:g} GB (HHF_CACHE_GB).")
