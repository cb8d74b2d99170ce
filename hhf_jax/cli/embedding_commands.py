"""What `hhf index` and `hhf search` do with files of embeddings."""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import hhf_jax
from hhf_jax.config.settings import flag
from hhf_jax.data.names import EMBEDDING_FILES, TABLE_SUFFIXES
from hhf_jax.errors import InputError, a_few
from hhf_jax.index import embedding_files
from hhf_jax.index.index import Index, Neighbours
from hhf_jax.system.progress import printable


def could_hold_embeddings(path: Path) -> bool:
    return path.name.lower().endswith(EMBEDDING_FILES + TABLE_SUFFIXES) and not path.is_dir()


def refuse_flags(args: argparse.Namespace, names: Iterable[str], kind: str) -> None:
    if given := [flag(name) for name in names if getattr(args, name) is not None]:
        raise InputError(f"This is an index of {kind}. Leave out {a_few(given)}.")


def index(args: argparse.Namespace) -> None:
    refuse_flags(args, ("exclude", "backbone", "weights", "precision"), "embeddings")
    encoder = args.run and hhf_jax.load(args.run)
    rows = embedding_files.read(args.items, args.id_column)
    built = embedding_files.build(rows, args.out, encoder, args.bits, args.refit)
    print(f"{args.out} holds {len(built):,} embeddings, as codes of {built.bits} bits.")


def search(args: argparse.Namespace) -> None:
    refuse_flags(args, ("images", "among", "order", "sheet"), "embeddings")
    if args.k is not None and args.k < 1:
        raise InputError(f"-k must be a whole number from 1 up, not {args.k}.")
    opened = Index.open(args.index)
    if (encoder := opened.encoder) is None:
        raise InputError(f"{args.index} has no model to encode queries. Use hhf_jax.Index.")
    if others := [path for path in args.queries if not could_hold_embeddings(path)]:
        raise InputError(
            f"{args.index} is an index of embeddings, and {others[0]} is no file of them. Give a "
            ".npy, .npz, .mat, .parquet or .csv file."
        )
    results: list[tuple[Any, Neighbours]] = []
    for path in args.queries:
        ids, vectors = embedding_files.read(path, args.id_column)
        results += zip(ids.tolist(), _found(opened, encoder.encode(vectors), args), strict=True)
    if args.json:
        listed = [
            [
                {"id": name, "distance": round(distance, 6), "query": query}
                for distance, name in zip(found.distances.tolist(), found.ids.tolist(), strict=True)
            ]
            for query, found in results
        ]
        print(json.dumps(listed, indent=2))
        return
    for query, found in results:
        print(f"{printable(str(query))}\n  rank  distance  id")
        for rank, (distance, name) in enumerate(zip(*found, strict=True), 1):
            print(f"  {rank:4}  {distance:8.4g}  {printable(str(name))}")


def _found(opened: Index, codes: np.ndarray, args: argparse.Namespace) -> list[Neighbours]:
    if args.radius is not None:
        within = opened.within(codes, args.radius)
        return [Neighbours(distances[: args.k], ids[: args.k]) for distances, ids in within]
    return list(map(Neighbours, *opened.search(codes, 10 if args.k is None else args.k)))
