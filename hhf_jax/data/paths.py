"""Finding images: those under a folder, and those that a list or table names."""

import os
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path

from hhf_jax.data import images
from hhf_jax.data.dataset import natural_order
from hhf_jax.errors import InputError
from hhf_jax.system import progress

CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "@eadir", "$recycle.bin", "__pycache__"}
PROBES = 50


def entries(folder: str | Path) -> list[os.DirEntry[str]]:
    """A folder's contents in a fixed order, without what systems and tools leave behind."""
    with os.scandir(folder) as found:
        kept = [e for e in found if not e.name.startswith(".") and e.name.lower() not in CLUTTER]
    return sorted(kept, key=lambda entry: natural_order(unicodedata.normalize("NFC", entry.name)))


def walk_images(folder: str | Path, above: frozenset[str] = frozenset()) -> Iterator[str]:
    """Every image under a folder. Links are followed, but not round in a circle."""
    real = os.path.realpath(folder)
    for entry in [] if real in above else entries(folder):
        if entry.is_dir():
            yield from walk_images(entry.path, above | {real})
        elif (entry.is_file() or not os.path.exists(entry.path)) and images.is_image(entry.path):
            yield entry.path


def locate(
    names: Sequence[str], origin: Path, data_dir: str | None, line_of: Callable[[int], int]
) -> list[str]:
    """The files that `origin` names, all checked to exist.

    One rule serves the whole file: a root, and a number of leading folders to drop, since lists
    often carry the paths of the machine that made them. A sample of the names chooses the rule.
    """
    bases = [Path(data_dir)] if data_dir else []
    bases += [origin.parent]
    roots = [str(root.absolute()) for base in bases for root in (base, *_image_folders(base))]
    roots += [] if data_dir else [os.getcwd()]
    sample = [name.replace("\\", "/") for name in names[:: max(len(names) // PROBES, 1)]]
    drops = range(min(max(name.count("/") for name in sample), 32) + 1)

    def hits(rule: tuple[int, str]) -> int:
        return sum(_existing(_join(name, *rule)) is not None for name in sample)

    drop, root = max(product(drops, roots), key=hits)
    if drop:
        progress.note(f"{origin.name}: reading {names[0]} as {_join(sample[0], drop, root)}")
    if not hits((drop, root)) and len(names) > len(sample):
        raise InputError(
            f"{origin}, line {line_of(0)}: {names[0]} is not under {bases[0]}, nor is any of "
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


def _image_folders(base: Path) -> list[Path]:
    return [Path(entry.path) for entry in entries(base) if entry.name.lower() == "images"]


def _join(name: str, drop: int, root: str) -> str:
    return os.path.normpath(os.path.join(root, name.split("/", drop)[-1]))


def _existing(path: str) -> str | None:
    """The path as it is on disk: macOS decomposes accents, and tables often omit the suffix."""
    if os.path.isfile(path):
        return path
    spellings = [unicodedata.normalize("NFC", path), unicodedata.normalize("NFD", path)]
    if not path.lower().endswith(images.SUFFIXES):
        spellings += [path + s for suffix in images.SUFFIXES for s in (suffix, suffix.upper())]
    return next(filter(os.path.isfile, spellings), None)
