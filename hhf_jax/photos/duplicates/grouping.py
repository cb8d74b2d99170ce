"""From an index's files to groups of copies, each of which was compared with its keeper.

Pictures are sorted with the best keeper first. Each is compared with a bounded number of earlier
pictures, and then either joins the group of one of them or starts a new group.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import coo_array, csgraph

from hhf_jax import dispatch
from hhf_jax.data import stamps
from hhf_jax.dispatch import prefetch
from hhf_jax.errors import UnreadableImageError
from hhf_jax.photos.duplicates import candidates, pair_check, picture_files, sketches
from hhf_jax.photos.duplicates.listing import Group, Kind, Member
from hhf_jax.photos.duplicates.picture_files import File
from hhf_jax.system import progress

BY_CODE = 8  # how many candidates each method proposes for a picture
BY_SIGNATURE = 3
FULL_COMPARISONS = 2  # the most keepers, and the most edits, that a picture is compared with
PHOTO_AREA = 6_500_000  # a larger picture is reduced for comparing
DOCUMENT_AREA = 13_000_000
MAX_WORKERS = 8  # each worker holds a few full-size pictures in memory

Task = TypeVar("Task")
Result = TypeVar("Result")
Watcher = Callable[[str, int, int], None]  # called with the activity, steps done and total steps


class Picture(NamedTuple):
    """Files with identical bytes, which are read and compared once."""

    files: list[File]  # the best keeper first
    header: picture_files.Header
    signature: np.ndarray

    @property
    def row(self) -> int:
        return self.files[0].row


def find(
    present: list[File],
    codes: np.ndarray,
    threshold: float,
    kept: Collection[int],
    watcher: Watcher | None = None,
) -> tuple[list[Group], int]:
    """Return the groups among these files, and the number of files that could not be read.

    `codes` has the packed code of each row of the index. The rows in `kept` become keepers.
    """
    with closing(sketches.Store()) as store:
        search = _Search(store, threshold, kept, watcher)
        search.read(present)
        readable = sum(len(picture.files) for picture in search.pictures)
        return search.groups(search.links(codes)), len(present) - readable + len(search.failed)


def _is_link(status: picture_files.Status, names: Counter[tuple[int, int]]) -> bool:
    return status.is_symlink or status.names > 1 or names[status.inode] > 1


class _Search:
    """One search for copies. A `place` is a position in `pictures`, sorted best keeper first."""

    def __init__(
        self,
        store: sketches.Store,
        threshold: float,
        kept: Collection[int],
        watcher: Watcher | None,
    ) -> None:
        self.store = store
        self.threshold = threshold
        self.kept = kept
        self.watcher = watcher
        self.pictures: list[Picture] = []
        self.failed: set[int] = set()  # rows that were sketched, but failed on a later read
        self._advance: Callable[[], None] = lambda: None  # counts a step of the current activity

    def read(self, present: list[File]) -> None:
        sizes = Counter(file.status.bytes for file in present)

        def content(file: File) -> object:
            if sizes[file.status.bytes] == 1:
                return file.row
            digest = stamps.read_digest(file.path)
            return digest.tobytes() if digest.any() else file.row

        identical = defaultdict(list)
        for key, file in zip(self._each("hashing", content, present), present, strict=True):
            identical[key].append(file)
        found = self._each("reading", self._picture, list(identical.values()))
        self.pictures = sorted(filter(None, found), key=lambda x: self._preference(x.files[0]))

    def _picture(self, identical: list[File]) -> Picture | None:
        try:
            sketch, header = sketches.sketch(identical[0].path)
        except UnreadableImageError:
            return None
        ordered = sorted((x._replace(header=header) for x in identical), key=self._preference)
        self.store.put(ordered[0].row, sketch)
        return Picture(ordered, header, sketches.signature(sketch.outline))

    def _preference(self, file: File) -> tuple[Any, ...]:
        """Order files by the rule for keepers, which `docs/duplicates.md` states."""
        header = file.header
        quality = -file.pixels, not header.taken, not header.is_lossless, -file.status.bytes
        name = file.status.is_symlink, file.status.modified_ns, len(str(file.path)), file.row
        return file.row not in self.kept, *quality, *name

    def links(self, codes: np.ndarray) -> list[list[int]]:
        """Return for each picture the earlier ones whose sketches fit its own."""
        count = len(self.pictures)
        rows = np.array([picture.row for picture in self.pictures], int)
        signatures = np.array([picture.signature for picture in self.pictures])

        def bits(places: slice) -> np.ndarray:
            return np.unpackbits(codes[rows[places]].view(np.uint8), axis=1).astype(np.float32)

        by_code = candidates.nearest_earlier(bits, count, BY_CODE)
        # This needs float64, since float32 cannot separate two pages made from one template.
        by_signature = candidates.nearest_earlier(
            lambda places: signatures[places].astype(np.float64), count, BY_SIGNATURE
        )

        def fitting(place: int) -> list[int]:
            proposed = {*by_code[place].tolist(), *by_signature[place].tolist()} - {-1}
            return list(self._fits(place, proposed))

        return self._each("aligning", fitting, range(count))

    def _fits(self, place: int, earlier: Collection[int]) -> dict[int, pair_check.Fit]:
        """Return how this picture's sketch fits those of earlier ones, the best fit first."""
        picture = self.pictures[place]
        found = {}
        sketch = self.store.get(picture.row)
        for other in sorted(earlier):
            _, header, _ = first = self.pictures[other]
            if pair_check.may_be_copies(header, picture.header) and (
                fit := pair_check.fit(self.store.get(first.row), sketch, self.threshold)
            ):
                found[other] = fit
        return dict(sorted(found.items(), key=lambda pair: pair[1].error))

    def groups(self, links: list[list[int]]) -> list[Group]:
        """Group each connected component of `links` separately, so that threads share the work."""
        pairs = np.array([(a, b) for a, some in enumerate(links) for b in some], int).reshape(-1, 2)
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(links),) * 2)
        linked = defaultdict(list)
        for place, label in enumerate(csgraph.connected_components(graph)[1].tolist()):
            linked[label].append(place)
        sets = [x for x in linked.values() if len(x) > 1 or len(self.pictures[x[0]].files) > 1]
        settled = self._each(
            "comparing", functools.partial(self._group_component, links), sets, sum(map(len, sets))
        )
        groups = [group for some in settled for group in some if len(group) > 1]
        return sorted(groups, key=lambda group: (-len(group), group[0].file.row))

    def _group_component(self, links: list[list[int]], places: list[int]) -> list[Group]:
        """Group one component. A group has a keeper and perhaps edits, and each may have copies."""
        pixels = functools.lru_cache(3)(self._pixels)
        keeper_of = dict[int, int]()
        version_of = dict[int, int]()
        groups = defaultdict[int, dict[int, list[int]]](dict)
        for place in places:
            keeper, is_edit = self._closest(place, {keeper_of[x] for x in links[place]}, pixels)
            version = keeper
            if is_edit:
                edits = {version_of[x] for x in links[place] if keeper_of[x] == keeper} - {keeper}
                edit, is_edit_of_edit = self._closest(place, edits, pixels)
                version = place if is_edit_of_edit else edit
            keeper_of[place] = keeper
            version_of[place] = version
            groups[keeper].setdefault(version, []).append(place)
            self._advance()
        return [
            [x for version, copies in versions.items() for x in self._members(copies, version != k)]
            for k, versions in groups.items()
        ]

    def _closest(
        self, place: int, earlier: Collection[int], pixels: Callable[[int, float], np.ndarray]
    ) -> tuple[int, bool]:
        """Return this picture's best match among `earlier`, and whether it is an edit of that.

        If nothing matches, the result is `(place, False)`.
        """
        verdicts = {}
        for other, fit in list(self._fits(place, earlier).items())[:FULL_COMPARISONS]:
            area = DOCUMENT_AREA if fit.are_documents else PHOTO_AREA
            with suppress(UnreadableImageError):
                if verdict := pair_check.verdict(pixels(other, area), pixels(place, area), fit):
                    verdicts[other] = verdict
        closest = min(verdicts, key=verdicts.__getitem__, default=place)
        return closest, closest != place and verdicts[closest].is_edit

    def _pixels(self, place: int, most: float) -> np.ndarray:
        """Read a picture, halving its sides to reach at most `most` pixels. JPEGs halve quickly."""
        file = self.pictures[place].files[0]
        area = float(file.pixels)
        while area > most:
            area /= 4
        try:
            return np.asarray(picture_files.read(file.path, area)[0])
        except UnreadableImageError:
            self.failed.add(file.row)
            raise

    def _members(self, copies: list[int], is_edit: bool) -> Iterator[Member]:
        """Yield the files of a keeper or an edit, and then those of each of its copies."""
        edit = None
        for place in copies:
            first, *twins = files = self.pictures[place].files
            names = Counter(file.status.inode for file in files)
            links = {x.row for x in files if _is_link(x.status, names)}
            kind: Kind = "same" if place != copies[0] else "edit" if is_edit else "keeper"
            yield (head := Member(first, kind, edit, first.row in links))
            edit = head if kind == "edit" else edit
            for file in twins:
                yield Member(
                    file, "identical", None if kind == "keeper" else head, file.row in links
                )

    def _each(
        self,
        activity: str,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        steps: int | None = None,
    ) -> list[Result]:
        """Run the tasks on threads, with a progress bar that advances once for each task.

        If `steps` is given, the bar has that many steps, and `work` must call `_advance` for each.
        """
        total = len(tasks) if steps is None else steps
        done = itertools.count(1)
        results = []
        with progress.bar(activity, total, "img") as bar:

            def advance() -> None:
                bar.update()
                if self.watcher:
                    self.watcher(activity, next(done), total)

            self._advance = advance
            for result in prefetch(work, tasks, min(dispatch.cores(), MAX_WORKERS)):
                results.append(result)
                if steps is None:
                    advance()
        return results
