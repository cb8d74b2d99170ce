"""Finding the images under a folder, despite symbolic links and unreadable folders."""

import functools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from hhf_jax.data import images
from hhf_jax.data.names import natural_order
from hhf_jax.errors import a_few, counted
from hhf_jax.system import progress

CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "@eadir", "$recycle.bin", "__pycache__"}
# The recycle bins, snapshots and thumbnail folders of Windows, macOS, Linux, Synology, QNAP and
# Lightroom. A name that a person might choose, such as Trash or thumbnails, is not among them.
SYSTEM_FOLDER = re.compile(
    r"(?i:[$]recycle[.]bin|[#@]recycle|[.]recycle|[.]trash(es|-[0-9]+)?|network trash folder"
    r"|#snapshot|@recently-snapshot|system volume information"
    r"|@eadir|[.]?@__thumb|[.]thumbnails|.+[.]lrdata)|RECYCLER"
)
ARCHIVES = (".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".cbz", ".cbr")


def entries(folder: str | Path) -> list[os.DirEntry[str]]:
    """Return a folder's contents in a fixed order, without what systems and tools leave behind."""
    return [entry for entry in _all_entries(folder) if not _is_hidden(entry.name)]


def _all_entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as found:
        return sorted(found, key=lambda x: natural_order(unicodedata.normalize("NFC", x.name)))


def subfolders(folder: str | Path) -> list[Path]:
    """Return the folders in `folder`, or none if it cannot be opened. A walk will say why."""
    try:
        return [Path(entry.path) for entry in entries(folder) if os.path.isdir(entry)]
    except OSError:
        return []


def files(folder: str | Path) -> list[Path]:
    return [Path(entry.path) for entry in entries(folder) if os.path.isfile(entry)]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in CLUTTER


def real_paths(paths: Iterable[str]) -> Iterator[str]:
    """Yield `os.path.realpath` of each path, with each folder resolved once."""
    resolved = functools.lru_cache(1024)(os.path.realpath)
    for path in paths:
        folder, name = os.path.split(path)
        yield (
            os.path.realpath(path) if os.path.islink(path) else os.path.join(resolved(folder), name)
        )


def images_under(folder: str | Path) -> list[str]:
    walk = Walk(folder)
    found = list(walk.images(folder))
    walk.report()
    return found


class Walk:
    """Lists images at or below `root`, and notes what it had to pass over."""

    def __init__(
        self,
        root: str | Path,
        is_excluded: Callable[[str], bool] | None = None,
    ) -> None:
        self.start = Path(root)
        self.root = Path(os.path.realpath(root))
        self.is_excluded = is_excluded  # called with the path of a file or a folder
        self.closed: list[str] = []  # forbidden folders and dead links, which may hold images
        self.emptied: list[str] = []  # links to empty folders, such as a drive's bare mount point
        self.unsupported: list[str] = []
        self.archives: list[str] = []
        self.system_folders: list[str] = []
        self.repeating: list[str] = []  # links to what is found anyway, or to a parent

    def images(self, folder: str | Path) -> Iterator[str]:
        """Yield each image under `folder` once. Its real path is preferred to a link's."""
        top = Path(os.path.realpath(folder))
        if Path(folder) == self.start:
            return self._images(self._wanted(_all_entries(folder)), [top], set(), linked=False)
        if self._passes_over(str(folder), Path(folder).name):
            return iter(())
        if self.root.is_relative_to(top):
            self.repeating.append(str(folder))
            return iter(())
        return self._images(self._entries(str(folder)), [top], set(), linked=False)

    def _images(
        self, found: list[os.DirEntry[str]], above: list[Path], seen: set[Path], linked: bool
    ) -> Iterator[str]:
        """Yield the images among these entries and below them.

        `above` holds the real folders on the way down, and `seen` the places that links led to.
        """
        for entry in found:
            if self.is_excluded and self.is_excluded(entry.path):
                continue
            link = entry.is_symlink()
            is_folder = os.path.isdir(entry) if link else entry.is_dir()
            if not is_folder and not self._is_image(entry):
                continue
            if not (is_folder or link or linked):
                yield entry.path
                continue
            real = Path(os.path.realpath(entry)) if link else above[-1] / entry.name
            if (link or linked) and self._repeats(real, above, seen):
                self.repeating.append(entry.path)
            elif not is_folder:
                yield entry.path
            else:
                inside = self._entries(entry.path)
                self.emptied += [entry.path] if link and not inside else []
                yield from self._images(inside, [*above, real], seen, link or linked)

    def _entries(self, folder: str) -> list[os.DirEntry[str]]:
        try:
            return self._wanted(_all_entries(folder))
        except OSError:
            self.closed.append(folder)
            return []

    def _wanted(self, found: list[os.DirEntry[str]]) -> list[os.DirEntry[str]]:
        return [x for x in found if not (self._passes_over(x.path, x.name) or _is_hidden(x.name))]

    def _passes_over(self, path: str, name: str) -> bool:
        """Return whether to skip this as a system folder, and record it if so."""
        if not SYSTEM_FOLDER.fullmatch(name):
            return False
        self.system_folders.append(path)
        return True

    def _is_image(self, entry: os.DirEntry[str]) -> bool:
        """Count a dead link with an image's name as an image, so that reading it reports it."""
        dead = entry.is_symlink() and not os.path.exists(entry)
        if (dead or entry.is_file()) and images.is_image(entry.path):
            return True
        if entry.name.lower().endswith(images.UNSUPPORTED):
            self.unsupported.append(entry.path)
        elif entry.name.lower().endswith(ARCHIVES):
            self.archives.append(entry.path)
        elif dead:
            self.closed.append(entry.path)
        return False

    def _repeats(self, real: Path, above: list[Path], seen: set[Path]) -> bool:
        top = above[0]
        inside = real.is_relative_to(top) and not any(map(_is_hidden, real.relative_to(top).parts))
        if inside or real in seen or self.root.is_relative_to(real) or top.is_relative_to(real):
            return True
        seen.add(real)
        return False

    def report(self) -> None:
        if self.closed:
            progress.warn(
                f"Skipped {a_few(self.closed)}: a forbidden folder, or a link that leads nowhere. "
                "Check its permissions, or connect its drive."
            )
        if self.repeating:
            progress.warn(
                f"Skipped {a_few(self.repeating)}: links lead from there to a folder above, or to "
                "images that are read anyway."
            )
        if self.system_folders:
            progress.note(
                f"Skipped {len(self.system_folders):,} of the system's recycle bins, snapshots and "
                f"thumbnail folders: {a_few(self.system_folders, 3)}."
            )
        if count := len(self.archives):
            progress.warn(
                f"Skipped {counted(count, 'archive')}: {a_few(self.archives, 3)}. Unpack "
                "any whose pictures you want."
            )
        if self.unsupported:
            kinds = Counter(Path(path).suffix.upper() for path in self.unsupported)
            counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
            progress.warn(
                f"Skipped {len(self.unsupported):,} pictures in formats that cannot be read "
                f"({counts}): {a_few(self.unsupported, 3)}. Export them as JPEG."
            )
