"""Can `hhf duplicates` be acted on? It stands beside pHash and the cosine of the features.

    python -m experiments.benchmarks.duplicates OUT --photos PHOTOS SCENES --repeats GROCERY

It builds two libraries under OUT. Settings are chosen on `tuning`, and reported on `report`.
`growth` times many copies of one picture and many pages of one form.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import combinations
from pathlib import Path
from typing import Any

import imagehash
import numpy as np
from PIL import Image

import hhf_jax
from experiments.benchmarks import documents, harness, messy_library
from hhf_jax.data.items import ImageFiles
from hhf_jax.photos.duplicates import THRESHOLD, finder, grouping, picture_files
from hhf_jax.photos.duplicates.listing import Listing
from hhf_jax.photos.gallery import Gallery
from hhf_jax.report.table import Table
from hhf_jax.system import runtime

Pairs = set[tuple[int, int]]
HALVES = {"tuning": 0, "report": 1}


class Library:
    """A messy library and its index, both made once."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        folder, index, note = (args.out / f"{name}{x}" for x in ("", ".index", ".json"))
        if not folder.exists():
            messy_library.build(folder, args.photos, args.repeats, HALVES[name])
        if not note.exists():
            note.write_text(json.dumps(timed(lambda: hhf_jax.Gallery.build(folder, index))[1]))
        self.name = name
        self.gallery = Gallery(index)
        self.indexing = json.loads(note.read_text())
        self.paths = list(map(self.gallery.path, range(len(self.gallery))))
        self.families, self.edits, _ = zip(*(x.name.split(".") for x in self.paths), strict=True)
        families = np.array(self.families)
        self.copies = pairs_where(families[:, None] == families)

    def distances(self) -> dict[str, np.ndarray]:
        """Return each peer's distances between all pictures."""
        hashes = np.stack([imagehash.phash(Image.open(x)).hash.ravel() for x in self.paths])
        items = ImageFiles(list(map(str, self.paths)))
        rows = np.arange(len(self.paths))
        features = self.gallery.model.extractor.cached(items, rows).read(rows, 0)
        features = features / np.linalg.norm(features, axis=1, keepdims=True)
        return {
            "pHash": (hashes[:, None] != hashes).sum(2),
            "1 − cosine": 1 - features @ features.T,
        }

    def best_limit(self, distances: np.ndarray) -> float:
        """Return the distance threshold that gives the best F1 over pairs."""
        of_copies = np.sort([distances[pair] for pair in self.copies])
        of_all = np.sort(distances[np.triu_indices(len(distances), 1)])
        right, found = (np.searchsorted(x, of_copies, "right") for x in (of_copies, of_all))
        return float(of_copies[np.argmax(right / (found + len(of_copies)))])

    def scores(self, found: Pairs) -> list[str]:
        right = found & self.copies
        is_document = messy_library.DOCUMENTS
        mixed = sum(all(self.families[x].startswith(is_document) for x in p) for p in found - right)
        shares = len(right) / len(self.copies), len(right) / max(len(found), 1)
        return [*(f"{share:.3f}" for share in shares), f"{mixed:,}"]

    def wrong_extras(self, found: Listing) -> int:
        """Count the extras whose picture would be lost, since no remaining file holds it."""
        same = {"original", "identical", *messy_library.SAME}
        versions = [
            (x, y not in same and y) for x, y in zip(self.families, self.edits, strict=True)
        ]
        extras = {file.row for file in found.extras()}
        staying = {version for row, version in enumerate(versions) if row not in extras}
        return sum(versions[row] not in staying for row in extras)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def pairs_where(is_near: np.ndarray) -> Pairs:
    return {(a, b) for a, b in np.argwhere(np.triu(is_near, 1)).tolist()}


def pairs_in(found: Listing) -> Pairs:
    rows = (sorted(member.file.row for member in group) for group in found.groups)
    return {pair for group in rows for pair in combinations(group, 2)}


def measure(library: Library, limits: dict[str, float], threshold: float) -> None:
    found, seconds = timed(lambda: finder.find(library.gallery, threshold))
    methods = {
        "`hhf duplicates`": (ours := pairs_in(found)),
    }
    for name, distances in library.distances().items():
        methods[f"{name} up to {limits[name]:.3g}"] = pairs_where(distances <= limits[name])
    caption = (
        f"{library.name}: {len(library.paths):,} pictures, {len(library.copies)} pairs of copies. "
        f"{library.wrong_extras(found)} of {len(found.extras())} extras are wrong. Checking took "
        f"{seconds:.0f} CPU seconds, and indexing {library.indexing:.0f}."
    )
    rows = [[name, *library.scores(pairs)] for name, pairs in methods.items()]
    print(
        Table(
            caption, ["Method", "Recall", "Precision", "False pairs of two documents"], rows
        ).markdown()
    )
    missed = Counter(library.edits[row] for pair in library.copies - ours for row in pair)
    print("Files in missed pairs:", dict(missed.most_common()))
    print("False pairs:", [[library.paths[x].name for x in pair] for pair in ours - library.copies])


def growth(out: Path, photo: Path, counts: Iterable[int]) -> None:
    """Time the worst case, in which no two files are identical and all codes are equal."""
    picture = Image.open(photo).convert("RGB")

    def copy(number: int) -> Image.Image:
        return picture.resize([round(x * (1 - number // 40 / 60)) for x in picture.size])

    def page(number: int) -> Image.Image:
        return documents.bill(np.random.default_rng(0), 10_000 + 37 * number).reduce(2)

    for name, make in {"copies": copy, "pages": page}.items():
        (out / name).mkdir(parents=True, exist_ok=True)
        for count in counts:
            paths = [out / name / f"{number}.jpg" for number in range(count)]
            for number, path in enumerate(paths):
                if not path.exists():
                    make(number).save(path, quality=95 - number % 40 * (name == "copies"))
            print(f"{count:,} {name}: {_cost(paths)}", flush=True)


def _cost(paths: list[Path]) -> str:
    present = [
        picture_files.File(row, path, status)
        for row, path in enumerate(paths)
        if (status := picture_files.status(path))
    ]
    codes = np.zeros((len(paths), 1), np.uint32)
    groups = []

    def group() -> None:
        groups.extend(grouping.find(present, codes, THRESHOLD, ())[0])

    memory, seconds = timed(lambda: harness.extra_memory(group))
    each = 1000 * seconds / len(paths)
    sizes = list(map(len, groups))
    return f"{each:.0f} CPU ms each, {memory / 2**20:.0f} MB more in all, groups of {sizes}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--photos", type=Path, nargs="+", required=True, help="folders of photos")
    parser.add_argument("--repeats", type=Path, required=True, help="folders of repeat shots")
    parser.add_argument(
        "--only", nargs="+", choices=[*HALVES, "growth"], default=[*HALVES, "growth"]
    )
    parser.add_argument("--threshold", type=float, default=THRESHOLD)
    arguments = parser.parse_args()
    runtime.prepare()
    if halves := [name for name in arguments.only if name in HALVES]:
        tuning = Library("tuning", arguments)
        chosen = {name: tuning.best_limit(each) for name, each in tuning.distances().items()}
        for half in halves:
            measure(Library(half, arguments), chosen, arguments.threshold)
    if "growth" in arguments.only:
        growth(arguments.out, min(arguments.photos[0].iterdir()), (250, 1000))
