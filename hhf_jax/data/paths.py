"""Finding the images that a list or table names."""

import os
import unicodedata
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

from hhf_jax.data import images, walking
from hhf_jax.data.names import ROLES, part_name
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

PROBES = 50
MOST_FOLDERS = 20  # the most subfolders of one folder that are searched for a table's images

Rule = tuple[int, str]  # how many leading folders to drop, and the root to put in their place


def locate(
    names: Sequence[str], origin: Path, data_dir: str | None, line_of: Callable[[int], int]
) -> list[str]:
    """Return the paths of the images that the file `origin` names, and check that they exist.

    One rule serves the whole file: a root, and a number of leading folders to drop, since lists
    often carry the paths of the machine that made them. A sample of the names chooses the rule.
    """
    sample = [name.replace("\\", "/") for name in names[:: max(len(names) // PROBES, 1)]]
    drop, root = rule = _rule(sample, origin, data_dir)
    if drop:
        progress.note(f"{origin.name}: reading {names[0]} as {_join(sample[0], drop, root)}")
    if not _hits(sample, rule) and len(names) > len(sample):
        raise InputError(
            f"{origin}, line {line_of(0)}: {names[0]} is not under {root}, nor is any of "
            f"{len(sample)} images sampled. Give the folder of the images with --data-dir."
        )
    paths = [_existing(_join(name.replace("\\", "/"), drop, root)) for name in names]
    missing = [row for row, path in enumerate(paths) if path is None]
    if missing:
        listed = "".join(f"\n  line {line_of(row)}: {names[row]}" for row in missing[:20])
        raise InputError(
            f"{origin}: {len(missing):,} of {len(names):,} images are missing from {root}. Add "
            "them, remove their rows, or give their folder with --data-dir."
            + listed
            + (f"\n  and {len(missing) - 20:,} more" if len(missing) > 20 else "")
        )
    return [path for path in paths if path is not None]


def _rule(sample: list[str], origin: Path, data_dir: str | None) -> Rule:
    """Find the rule that locates the most images, in the usual folders or else those nearby."""
    bases = [Path(place).absolute() for place in (data_dir, origin.parent) if place]
    roots = [str(root) for base in bases for root in (base, *_image_folders(base))]
    roots += [] if data_dir else [os.getcwd()]
    drops = range(min(max(name.count("/") for name in sample), 32) + 1)
    usual = max(product(drops, roots), key=lambda rule: _hits(sample, rule))
    if (least := _hits(sample, usual)) == len(sample):
        return usual
    around = [*_folders_within(bases[0]), bases[-1].parent, *_image_folders(bases[-1].parent)]
    hits = {folder: _hits(sample, (0, str(folder))) for folder in around}
    role = ROLES.get(part_name(origin.stem) or "")
    hits = {x: n for x, n in hits.items() if n and role and role in _roles(x, bases[0])} or hits
    best = [folder for folder in hits if hits[folder] == max(hits.values()) > least]
    if len(best) > 1:
        raise InputError(
            f"The images of {origin} could be those in any of {a_few(best)}. Give their folder "
            "with --data-dir."
        )
    if best:
        progress.note(f"{origin.name}: its images are in {best[0]}")
    return (0, str(best[0])) if best else usual


def _hits(sample: list[str], rule: Rule) -> int:
    return sum(_existing(_join(name, *rule)) is not None for name in sample)


def _image_folders(base: Path) -> list[Path]:
    return [folder for folder in walking.subfolders(base) if folder.name.lower() == "images"]


def _folders_within(base: Path) -> list[Path]:
    outer = walking.subfolders(base)[:MOST_FOLDERS]
    return outer + [inner for x in outer for inner in walking.subfolders(x)[:MOST_FOLDERS]]


def _roles(folder: Path, base: Path) -> set[str | None]:
    return {ROLES.get(part_name(name) or "") for name in folder.parts[len(base.parts) :]}


def _join(name: str, drop: int, root: str) -> str:
    return os.path.normpath(os.path.join(root, name.split("/", drop)[-1]))


def _existing(path: str) -> str | None:
    """Return the path as it is spelled on disk, or None.

    macOS decomposes accents, and tables often omit the suffix.
    """
    if os.path.isfile(path):
        return path
    spellings = [unicodedata.normalize("NFC", path), unicodedata.normalize("NFD", path)]
    if not path.lower().endswith(images.SUFFIXES):
        spellings += [path + s for suffix in images.SUFFIXES for s in (suffix, suffix.upper())]
    return next(filter(os.path.isfile, spellings), None)
