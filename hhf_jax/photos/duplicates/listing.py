"""Groups of copies as they are shown, and what may safely be deleted from them."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

from hhf_jax.errors import counted
from hhf_jax.photos.duplicates import picture_files
from hhf_jax.photos.duplicates.extras import Dependents
from hhf_jax.photos.duplicates.picture_files import File

Kind = Literal["keeper", "identical", "same", "edit"]


class Member(NamedTuple):
    file: File
    kind: Kind
    source: "Member | None" = None  # the member that it was matched to, unless that is the keeper
    is_link: bool = False  # it is a symlink or has another name
    is_extra: bool = False  # it may be deleted: see `extras`

    @property
    def label(self) -> str:
        label: str = self.kind
        if self.source:
            label += " to " if self.kind == "identical" else " as "
            label += "edit" if self.source.kind == "edit" else "copy"
        return f"{label}, link" if self.is_link else label

    @property
    def sizes(self) -> tuple[str, str]:
        """Return the picture's dimensions and the file's size, as text."""
        return f"{self.file.header.width}x{self.file.header.height}", size(self.file.status.bytes)


Group = list[Member]  # with its keeper first


@dataclass(frozen=True)
class Listing:
    groups: list[Group]
    root: Path  # the indexed folder
    kept: Collection[int] = ()  # the rows that are never extras
    changed: int = 0  # files that were left out
    gone: int = 0
    unreadable: int = 0

    def extras(self) -> list[File]:
        return [member.file for group in self.groups for member in group if member.is_extra]

    def current(self) -> "Listing":
        """Mark the extras as the files are now.

        Files that have changed or gone are left out. An identical file takes the place of one, and
        without that, the copies that were matched to it are left out too.
        """
        groups = []
        changed = self.changed
        gone = self.gone
        for group in self.groups:
            present = set()
            for member in group:
                status = picture_files.status(member.file.path)
                before = member.file.status
                if status is None:
                    gone += 1
                elif status[:4] != before[:4]:
                    changed += 1
                else:
                    present.add(member.file.row)
            if len(left := _among(group, present)) > 1:
                groups.append(left)
        if groups:
            dependents = Dependents(self.root)
            groups = [_with_extras(group, dependents, self.kept) for group in groups]
        return replace(self, groups=groups, changed=changed, gone=gone)

    def summary(self) -> str:
        groups = f"{counted(len(self.groups), 'group')} of {sum(map(len, self.groups)):,} pictures"
        if not self.groups:
            return "No copies were found."
        extras = counted(len(self.extras()), "extra")
        space = size(sum(map(freed, self.groups)))
        return f"{groups}. Deleting {extras} would free {space}."

    def left_out(self) -> str:
        """Return a sentence that counts the files that were left out, or "" if there are none."""
        counts = {"changed": self.changed, "gone": self.gone, "unreadable": self.unreadable}
        parts = ", ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)
        advice = " Run hhf index again to bring the index up to date."
        return parts and f"Files left out: {parts}." + advice * bool(self.changed or self.gone)


def _among(group: Group, present: Collection[int]) -> Group:
    """Return what is left of a group, when only the files of these rows are there."""
    heirs: dict[int, Member] = {}  # by the row of the member whose place each one has
    left: Group = []
    for first, *twins in _by_content(group):
        members = [member for member in (first, *twins) if member.file.row in present]
        if not members and first.kind == "keeper":
            return []
        if members and (first.source is None or first.source.file.row in heirs):
            source = first.source and heirs[first.source.file.row]
            heirs[first.file.row] = heir = members[0]._replace(kind=first.kind, source=source)
            twins_source = None if heir.kind == "keeper" else heir
            left += [heir, *(twin._replace(source=twins_source) for twin in members[1:])]
    return left


def _by_content(group: Group) -> list[Group]:
    """Cut a group into runs of files with the same bytes. Identical files follow their source."""
    runs: list[Group] = []
    for member in group:
        if member.kind == "identical":
            runs[-1].append(member)
        else:
            runs.append([member])
    return runs


def _with_extras(group: Group, dependents: Dependents, kept: Collection[int]) -> Group:
    contents = [[member.file for member in members] for members in _by_content(group)]
    rows = {row for files in contents for row in dependents.extras_among(files, kept)}
    return [member._replace(is_extra=member.file.row in rows) for member in group]


def freed(group: Group) -> int:
    """Return the bytes that deleting a group's extras frees.

    A file with several hard links counts only if all of its links are extras.
    """
    statuses = [member.file.status for member in group if member.is_extra]
    names = Counter(status for status in statuses if not status.is_symlink)
    return sum(status.bytes for status, count in names.items() if count >= status.names)


def size(count: int) -> str:
    """Write a number of bytes for people.

    >>> size(999), size(1_234_567)
    ('999 bytes', '1.2 MB')
    """
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count} bytes"
