"""Which files can be deleted with nothing lost.

An extra has the bytes of a real file that stays, and nothing depends on it. Pixels cannot decide
that: a file that shows the same picture may alone hold a caption, a video or more bits.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from hhf_jax.photos.duplicates.picture_files import File

# A folder in which an application keeps files that its own records point at.
PACKAGE = re.compile(
    r".*\.(\w*library|\w*catalog|\w*bundle|lrdata|app|framework|rtfd|key|pages|numbers)"
    r"|(iphoto|photo booth|photos) library",
    re.IGNORECASE,
)


class Dependents:
    """The links and the sidecars under a folder, as they are when this is made."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.real_root = root.resolve()
        self.targets = _link_targets(self.real_root)
        self._stems: dict[Path, dict[str, set[str]]] = {}

    def extras_among(self, identical: Sequence[File], kept: Collection[int]) -> set[int]:
        """Return the rows of the extras among files with the same bytes, the best keeper first."""
        real = [file for file in identical if self._is_real(file.path)]
        paths = {file.path for file in identical}
        staying = [x for x in real if x.row in kept or self._is_needed(x.path, paths)]
        # Two paths may be one file, as on a folder that is mounted twice.
        inodes = {file.status.inode for file in [*real[:1], *staying]}
        return {file.row for file in real if file.status.inode not in inodes}

    def _is_real(self, path: Path) -> bool:
        """Tell whether a file lies where its path says, with no link on the way from the root."""
        return path.is_relative_to(self.root) and (
            path.resolve() == self.real_root / path.relative_to(self.root)
        )

    def _is_needed(self, path: Path, twins: Collection[Path]) -> bool:
        real = path.resolve()
        namesakes = self._namesakes(path.parent)[path.stem.casefold()]
        return (
            not self.targets.isdisjoint([real, *real.parents])
            or any(path.with_name(name) not in twins for name in namesakes)
            or any(PACKAGE.fullmatch(folder) for folder in real.parent.parts)
        )

    def _namesakes(self, folder: Path) -> dict[str, set[str]]:
        """Return a folder's names under each stem, so that a.jpg finds a.MOV and a.jpg.xmp."""
        if folder not in self._stems:
            stems = self._stems[folder] = defaultdict(set)
            for name in os.listdir(folder):
                words = name.casefold().removeprefix("._").split(".")
                for count in range(1, len(words) + 1):
                    stems[".".join(words[:count])].add(name)
        return self._stems[folder]


def _link_targets(root: Path) -> set[Path]:
    """Return where the symbolic links under `root` lead, hidden and excluded ones too."""
    targets: set[Path] = set()
    pending = [root]
    while pending:
        for folder, subfolders, files in os.walk(pending.pop()):
            links = filter(os.path.islink, (os.path.join(folder, x) for x in subfolders + files))
            for target in {Path(os.path.realpath(link)) for link in links} - targets:
                if not root.is_relative_to(target):  # a link to the whole folder needs no one file
                    targets.add(target)
                    pending += [] if target.is_relative_to(root) else [target]
    return targets
