"""An open index of pictures. Python programs, the commands and the server all use it."""

import os
import shlex
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data.images import Picture
from hhf_jax.data.python_inputs import several
from hhf_jax.data.walking import images_under
from hhf_jax.encoding.encoder import Encoder, marked, model_of
from hhf_jax.errors import InputError, a_few
from hhf_jax.index import export, index_files, search_codes
from hhf_jax.photos import indexer
from hhf_jax.photos.duplicates import finder
from hhf_jax.photos.model_choice import ModelChoice
from hhf_jax.photos.queries import Queries
from hhf_jax.photos.ranking import ORDERS, EncodedQuery, Match, Ranking
from hhf_jax.photos.selection import SortedNames
from hhf_jax.system import progress

PathLike = str | os.PathLike[str]


class Gallery:
    """An index of pictures. It does what `hhf index`, `search`, `duplicates` and `export` do.

    `images` is where the indexed folder is, if it has moved. If the index's model has your own
    backbone, give that module as `backbone`. Threads may share a gallery, and it can be pickled.
    """

    changes: indexer.Changes | None = None  # after `build`: how many files were encoded, and so on

    def __init__(
        self, index: PathLike, images: PathLike | None = None, *, backbone: Any = None
    ) -> None:
        self.folder = _path(index)
        self._images = None if images is None else _path(images)
        self.contents = index_files.read(self.folder, module=backbone)
        if (model := self.contents.model) is None or not model.takes_images:
            raise InputError(
                f"{self.folder} has no model that takes images. Search it with hhf_jax.Index."
            )
        if self._images is not None and not self._images.is_dir():
            raise InputError(f"--images {self._images} is not a folder.")
        self.model = model
        self.root = self._images or self.contents.root or Path()
        self.queries = Queries(self.contents, model, self.root)
        self.rank = Ranking(self.contents, self.root)

    @classmethod
    def build(
        cls,
        images: PathLike,
        index: PathLike,
        encoder: Encoder | None = None,
        *,
        backbone: str | None = None,
        weights: PathLike | None = None,
        precision: str | None = None,
        exclude: PathLike | Iterable[PathLike] | None = None,
        workers: int | None = None,
        refit: bool = False,
    ) -> "Gallery":
        """Index a folder, or bring its index up to date. The keywords are the flags of `hhf index`.

        Without an `encoder`, a new index uses a pretrained backbone. An old one keeps its model.
        """
        if not isinstance(encoder, Encoder | None):
            raise InputError(f"encoder must be what hhf_jax.load(run) gives, not {encoder!r:.60}.")
        if not isinstance(backbone, str | None):
            raise InputError(
                "backbone must be a name. For your own module, give its run's encoder."
            )
        _require_whole_number("workers", workers, 1)
        model = None if encoder is None else model_of(encoder)
        choice = ModelChoice(
            model, precision, backbone, None if weights is None else _text(weights)
        )
        patterns = None if exclude is None else _texts(exclude)
        changes = indexer.update(_path(images), _path(index), choice, patterns, workers, refit)
        gallery = cls(index, backbone=model and model.module)
        gallery.changes = changes
        return gallery

    def __len__(self) -> int:
        return len(self.contents.ids)

    def __repr__(self) -> str:
        return f"<Gallery: {len(self):,} pictures under {self.root}>"

    def __getstate__(self) -> tuple[Path, Path, Any]:
        return self.folder.absolute(), self.root.absolute(), self.model.module

    def __setstate__(self, state: tuple[Path, Path, Any]) -> None:
        folder, root, module = state
        Gallery.__init__(self, folder, root if root.is_dir() else None, backbone=module)

    @property
    def model_id(self) -> str | None:
        """Return the id that exports carry. Only search codes of one id can be compared."""
        return search_codes.model_id(self.contents)

    def encode(self, pictures: Picture | Iterable[Picture], *, packed: bool = True) -> np.ndarray:
        """Return each picture's search code: its main and detail codes, as `numpy.packbits` gives.

        Unless they are `packed`, they are real values, by which `search` ranks more finely.
        """
        queries = (query for _, query in self.queries.of_pictures(several(pictures)))
        values = [search_codes.joined(query.code, query.detail) for query in queries]
        codes = np.reshape(values, (-1, search_codes.width(self.contents)))
        return marked(np.packbits(codes >= 0, 1) if packed else codes, self.model_id)

    def search(
        self,
        pictures: Picture | Iterable[Picture],
        k: int | None = 10,
        *,
        order: str = "similar",
        radius: int | None = None,
        among: PathLike | Iterable[PathLike] | None = None,
    ) -> list[list[Match]]:
        """Return each picture's k best matches, with `path`, `likeness` and the two distances.

        Pictures are as `Encoder.encode` takes them, or are their search codes. `among` limits the
        search to these indexed files and folders. `order="code"` ranks by `distance` alone. With a
        `radius`, only matches within that `distance` count, and `k=None` gives all.
        """
        rank = self._ranking(k, order, radius, among)
        return list(map(rank, self.queries.of_anything(pictures)))

    def search_files(
        self,
        paths: PathLike | Iterable[PathLike],
        k: int | None = 10,
        *,
        order: str = "similar",
        radius: int | None = None,
        among: PathLike | Iterable[PathLike] | None = None,
    ) -> list[tuple[Path, list[Match]]]:
        """Search as `search` does with files and folders, and return each file with its matches.

        An unreadable file is an error if it is named, and is skipped with a warning in a folder.
        """
        rank = self._ranking(k, order, radius, among)
        results = []
        for are_folders, group in groupby(map(_path, _texts(paths)), os.path.isdir):
            named = list(group)
            files = [Path(y) for x in named for y in images_under(x)] if are_folders else named
            found = [
                (files[position], rank(query))
                for position, query in self.queries.of_pictures(files, skipping=are_folders)
            ]
            if not found:
                raise InputError(
                    f"No image under {a_few(named)} could be read. Give other queries."
                )
            results += found
        return results

    def duplicates(
        self, threshold: float | None = None, *, keep: PathLike | Iterable[PathLike] = ()
    ) -> list[list[Path]]:
        """Return groups of copies and edits, the largest first, each with its keeper first.

        A lower `threshold`, down to 0, is stricter. Files under `keep` become the keepers.
        """
        found = finder.find(self, threshold, list(map(_path, _texts(keep))))
        return [[member.file.path for member in group] for group in found.groups]

    def export(self, file: PathLike) -> None:
        """Write the paths and codes as .parquet, .tsv, .csv or .npz, or the encoder as .onnx."""
        root = self.root  # it is empty for an index of the user's own ids
        contents = replace(self.contents, root=root if root.parts else None)
        export.write(contents.pieces, _path(file))

    # The rest is for the commands and the server, and is not public.

    def name(self, row: int) -> str:
        return str(self.contents.ids[row])

    def path(self, row: int) -> Path:
        return self.root / self.name(row)

    def is_stale(self) -> bool:
        """Return whether the index has been saved again since it was opened."""
        origin = self.contents.origin
        return origin is not None and origin[1] != index_files.revision(self.folder)

    def reopened(self) -> "Gallery":
        return Gallery(self.folder, self._images, backbone=self.model.module)

    @property
    def lacks_details(self) -> str:
        """Return a sentence that says how an index without detail codes gains them."""
        images, out = (self.root, self.folder) if self.contents.root else ("IMAGES", "NEW_INDEX")
        command = shlex.join(["hhf", "index", str(images), "--out", str(out)])
        return f"{self.folder} has no detail codes. It gains them with: {command}"

    def order(self, asked: str | None) -> str:
        """Return the order that a search will have, and warn if the index lacks detail codes."""
        if asked not in (None, *ORDERS):
            raise InputError(f"The order is {' or '.join(ORDERS)}, not {asked!r}.")
        if asked != "code" and self.contents.fit is None:
            progress.warn(f"Pictures with one code come in file order. {self.lacks_details}")
            return "code"
        return asked or "similar"

    def _ranking(
        self, k: int | None, order: str, radius: int | None, among: Any
    ) -> Callable[[EncodedQuery], list[Match]]:
        """Check the arguments of a search, and return the function that answers one query."""
        _require_whole_number("k", k, 1)
        _require_whole_number("radius", radius, 0)
        rank = self.rank
        if among is not None:
            rows = self._sorted_names.rows_among(_texts(among))
            rank = Ranking(self.contents.with_rows(itemgetter(rows)), self.root, rows)
        return partial(rank, k=k, order=self.order(order), radius=radius)

    @cached_property
    def _sorted_names(self) -> SortedNames:
        return SortedNames(self.contents.ids, self.root, self.folder)


def _require_whole_number(name: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and value >= least):
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


def _text(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r:.60} is not a path. Give text or a pathlib.Path.")
    return os.fspath(path)


def _texts(paths: PathLike | Iterable[PathLike]) -> list[str]:
    if isinstance(paths, Iterable) and not isinstance(paths, str | bytes):
        return list(map(_text, paths))
    return [_text(paths)]


def _path(path: PathLike) -> Path:
    return Path(os.path.expanduser(_text(path)))
