"""An index of pictures, searched with pictures."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data.pictures import Picture, several
from hhf_jax.encoding.encoder import Encoder, model_of
from hhf_jax.errors import InputError
from hhf_jax.retrieval import export, indexer
from hhf_jax.retrieval.finder import Finder, Match

Place = str | os.PathLike[str]


class Gallery:
    """What `hhf index`, `search`, `duplicates` and `export` do.

    `images` is where the indexed folder is, if it has moved. An index whose model has your own
    `backbone` needs that module. Threads may share a gallery, and it pickles.
    """

    def __init__(self, index: Place, images: Place | None = None, *, backbone: Any = None) -> None:
        self._finder = Finder(_path(index), None if images is None else _path(images), backbone)

    @classmethod
    def build(cls, images: Place, index: Place, encoder: Encoder | None = None) -> "Gallery":
        """Index a folder, or bring its index up to date. A new one needs no `encoder`."""
        if not isinstance(encoder, Encoder | None):
            raise InputError(f"encoder must be what hhf_jax.load(run) gives, not {encoder!r:.60}.")
        model = None if encoder is None else model_of(encoder)
        indexer.update(_path(images), _path(index), model)
        return cls(index, backbone=model and model.module)

    def __len__(self) -> int:
        return len(self._finder)

    def __repr__(self) -> str:
        return f"<Gallery: {len(self):,} pictures under {self._finder.root}>"

    def __getstate__(self) -> tuple[Path, Path, Any]:
        return (
            self._finder.folder.absolute(),
            self._finder.root.absolute(),
            self._finder.model.module,
        )

    def __setstate__(self, state: tuple[Path, Path, Any]) -> None:
        self._finder = Finder(state[0], state[1] if state[1].is_dir() else None, state[2])

    def search(
        self,
        pictures: Picture | Iterable[Picture],
        k: int | None = 10,
        *,
        order: str = "similar",
        radius: int | None = None,
    ) -> list[list[Match]]:
        """For each picture its k best matches, with `path`, `distance` and `detail_distance`.

        Pictures are as `Encoder.encode` takes them. `order="code"` goes by `distance` alone. With
        a `radius`, only matches within that `distance` count, and `k=None` gives them all.
        """
        for name, value, least in (("k", k, 1), ("radius", radius, 0)):
            if value is not None and not (isinstance(value, int | np.integer) and value >= least):
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        finder, order = self._finder, self._finder.order(order)
        probes = finder.probes(several(pictures))
        return [finder.nearest(probe, k or len(self), order, radius) for _, probe in probes]

    def duplicates(self, threshold: float | None = None) -> list[list[Path]]:
        """Groups of near-copies, the largest first. A lower `threshold`, down to 0, is stricter."""
        return [list(map(self._finder.path, rows)) for rows in self._finder.duplicates(threshold)]

    def export(self, file: Place) -> None:
        """Write each picture's path and codes to a .csv or .npz file."""
        export.write(self._finder.contents, self._finder.root, _path(file))


def _path(place: Place) -> Path:
    if not isinstance(place, str | os.PathLike):
        raise InputError(f"{place!r:.60} is not a path. Give text or a pathlib.Path.")
    return Path(os.path.expanduser(place))
