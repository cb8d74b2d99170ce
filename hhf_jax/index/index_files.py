"""An index on disk. `docs/formats.md` describes it.

Each save writes data files under new names, and then replaces index.json, which names them. So a
kill or a full disk at any moment leaves the last index whole.
"""

import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax import migrate
from hhf_jax.encoding.detail import Detail
from hhf_jax.encoding.model import Model
from hhf_jax.errors import InputError
from hhf_jax.hamming.weighted import Blend
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.variables import Variables, digest_of, restore_variables, save_variables
from hhf_jax.system import digests, storage

MANIFEST = "index.json"
COLUMNS = ("codes", "ids", "stamps", "details")
PIECE = 1 << 14
JSON_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"')
DATA_FILE = re.compile(
    r"(codes|details|ids|stamps)-[0-9a-f]{8}\.(npy|json)|(model|planes)-[0-9a-f]{20}\.safetensors"
)


@dataclass(frozen=True)
class Fit:
    """The projection behind an index's detail codes."""

    detail: Detail
    blend: Blend
    size: int  # how many pictures the index held at the fit


@dataclass(frozen=True)
class Contents:
    bits: int
    model: Model | None
    ids: np.ndarray  # int64, or objects that are str
    codes: np.ndarray  # uint32 [N, words]
    root: Path | None = None  # for a folder of images; ids are then paths within it
    stamps: np.ndarray | None = None  # each file's stamp, as `data.stamps` defines it
    details: np.ndarray | None = None  # uint32 [N, 14]. Zeros mean no detail code yet
    fit: Fit | None = None
    owns_model: bool = False  # it was built without a run, so a refit changes both codes
    fitted_to: int | None = None  # how many embeddings it held when its own code was fitted
    weights: str | None = None  # the --weights that it was made with
    excluded: tuple[str, ...] = ()  # the patterns of --exclude
    origin: tuple[Path, str] | None = None  # the folder that it was read from, and its `revision`

    def pieces(self) -> Iterator["Contents"]:
        """Yield the contents by `PIECE` rows, and at least once."""
        for start in range(0, len(self.ids) or 1, PIECE):
            yield self.with_rows(itemgetter(slice(start, start + PIECE)))

    def with_rows(self, change: Callable[[np.ndarray], Any]) -> "Contents":
        """Return a copy, with `change` made to each array that has a row for each item."""
        columns = {role: getattr(self, role) for role in COLUMNS}
        return replace(self, **{role: change(x) for role, x in columns.items() if x is not None})


def empty(model: Model) -> Contents:
    bits = model.architecture.bits
    return Contents(bits, model, np.zeros(0, object), np.zeros((0, -(-bits // 32)), np.uint32))


def exists(folder: Path) -> bool:
    """Return whether `folder` holds an index, and refuse a folder that holds anything else.

    The data files that an interrupted first save left behind are allowed.
    """
    if (folder / MANIFEST).exists():
        return True
    storage.require_vacant(folder, "an index", ours=DATA_FILE)
    return False


def revision(folder: Path) -> str:
    """Return a name for the saved index's present state. Each save changes it."""
    return storage.read_json(folder / MANIFEST).get("checksum", "")


def require_replaceable(folder: Path, contents: Contents) -> None:
    """Refuse to save over an index if that would lose what `contents` never held."""
    if not exists(folder):
        return
    stored = migrate.index_manifest(storage.read_json(folder / MANIFEST), folder / MANIFEST)
    place, seen = contents.origin or (None, None)
    if stored.get("checksum") == seen:
        return
    if place == folder.resolve():
        raise InputError(
            f"{folder} has been saved by someone else since it was opened. Open it again and "
            "repeat these changes, or save them to another folder."
        )
    if stored.get("root"):
        raise InputError(f"{folder} holds an index of pictures. Save to another folder.")


def write(folder: Path, contents: Contents) -> None:
    """Save the index. The caller holds the folder's lock."""
    tag = os.urandom(4).hex()
    files = {}
    manifest: dict[str, Any] = {"format_version": migrate.FORMAT_VERSION, "bits": contents.bits}
    try:
        for role in COLUMNS:
            if (column := getattr(contents, role)) is not None:
                files[role] = _write_column(folder / f"{role}-{tag}", column)
        manifest |= {
            "count": len(contents.ids),
            "files": files,
            "model": _write_model(folder, contents.model),
            "fit": _write_fit(folder, contents.fit),
            "owns_model": contents.owns_model,
            "fitted_to": contents.fitted_to,
            "weights": contents.weights,
            "excluded": contents.excluded,
            "root": _roots(folder, contents.root),
        }
        storage.write_json(folder / MANIFEST, manifest | {"checksum": digests.digest(manifest)})
    except OSError:
        for path in folder.glob(f"*-{tag}.*"):
            path.unlink()
        raise
    used = {
        entry["name"] for entry in (*files.values(), manifest["model"], manifest["fit"]) if entry
    }
    for path in folder.iterdir():
        if DATA_FILE.fullmatch(path.name) and path.name not in used:
            with suppress(PermissionError):  # on Windows, while a reader has it mapped
                path.unlink()


def _write_column(stem: Path, column: np.ndarray) -> dict[str, Any]:
    path = stem.with_suffix(".json" if column.dtype == object else ".npy")
    with storage.replacing(path) as file:
        if column.dtype == object:
            file.write(json.dumps(column.tolist()).encode())
        else:
            np.save(file, column)
    return {"name": path.name, "crc32": digests.file_checksum(path)}


def _write_model(folder: Path, model: Model | None) -> dict[str, Any] | None:
    if model is None:
        return None
    name = f"model-{model.id}.safetensors"
    entry = _write_once(folder / name, model.variables, model.weights_digest)
    return entry | asdict(model.architecture)


def _write_fit(folder: Path, fit: Fit | None) -> dict[str, Any] | None:
    if fit is None:
        return None
    digest = digest_of(fit.detail.variables)
    entry = _write_once(folder / f"planes-{digest}.safetensors", fit.detail.variables, digest)
    return entry | fit.blend._asdict() | {"size": fit.size}


def _write_once(path: Path, variables: Variables, digest: str) -> dict[str, Any]:
    try:
        restore_variables(path, digest)
    except InputError:  # absent or damaged
        save_variables(path, variables)
    return {"name": path.name, "digest": digest}


def _roots(folder: Path, root: Path | None) -> list[str] | None:
    """Return `root` as an absolute path and relative to the index, which may move with it."""
    if root is None:
        return None
    on_one_drive = root.drive == folder.resolve().drive
    return [str(root), os.path.relpath(root, folder.resolve()) if on_one_drive else str(root)]


def read(folder: Path, *, mmap: bool = True, module: Any = None) -> Contents:
    """Open an index, and check each of its files against its checksum."""
    manifest = _manifest(folder)
    try:
        columns = {role: _read_column(folder, x, mmap) for role, x in manifest["files"].items()}
        return _contents(folder, manifest, columns, module)
    except InputError:
        if revision(folder) == manifest["checksum"]:
            raise
    return read(folder, mmap=mmap, module=module)  # a writer replaced the index meanwhile


def streamed(folder: Path, root: Path | None = None) -> Callable[[], Iterator[Contents]]:
    """Return what `read(folder).pieces` would be, without a backbone, and never all in memory."""
    if root is not None and not root.is_dir():
        raise InputError(f"--images {root} is not a folder.")
    manifest = _manifest(folder)
    files = {role: _checked(folder, x) for role, x in manifest["files"].items() if role != "stamps"}

    def columns() -> Iterator[dict[str, Any]]:
        readers = (_column_pieces(path, manifest["count"]) for path in files.values())
        return (dict(zip(files, each, strict=True)) for each in zip(*readers, strict=True))

    is_small = manifest["model"] and not manifest["model"]["backbone"]  # a fitted code is needed
    first = _contents(folder, manifest, next(columns()), None, weights=bool(is_small))
    return lambda: (replace(first, root=root or first.root, **piece) for piece in columns())


def takes_images(folder: Path) -> bool:
    """Return whether the index in `folder` has a model that encodes pictures."""
    model = _manifest(folder)["model"]
    return model is not None and not model.get("input_width")


def _manifest(folder: Path) -> dict[str, Any]:
    if not (path := folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} is not an index: it has no {MANIFEST}. Make one with hhf index."
        )
    checksum = (stored := storage.read_json(path)).pop("checksum", None)
    with storage.reporting_damage(path):
        manifest = migrate.index_manifest(stored, path)
    if checksum != digests.digest(stored):
        raise storage.damaged(path, "its checksum differs")
    return manifest | {"checksum": checksum}


def _contents(
    folder: Path, manifest: dict[str, Any], columns: dict, module: Any, weights: bool = True
) -> Contents:
    model = None
    root = None
    fit = None
    if manifest["model"]:
        entry = dict(manifest["model"])
        path = folder / entry.pop("name")
        digest = entry.pop("digest")
        variables = restore_variables(path, digest) if weights else {}
        model = Model(Architecture.from_json(entry), variables, module)
        model.weights_digest = digest
    if manifest["fit"]:
        entry = manifest["fit"]
        planes = Detail(**restore_variables(folder / entry["name"], entry["digest"]))
        blend = Blend(*(entry[name] for name in Blend._fields))
        fit = Fit(planes, blend, entry["size"])
    if manifest["root"]:
        absolute, relative = ((folder / place).resolve() for place in manifest["root"])
        ids = columns["ids"][:: len(columns["ids"]) // 9 + 1]
        beside = sum(os.path.exists(relative / str(name)) for name in ids)
        root = relative if 2 * beside > len(ids) else absolute
    known = {name: manifest[name] for name in ("owns_model", "weights")}
    known |= {"excluded": tuple(manifest["excluded"]), **migrate.index_columns(columns)}
    known["fitted_to"] = manifest.get("fitted_to")
    known["origin"] = folder.resolve(), manifest["checksum"]
    return Contents(manifest["bits"], model, root=root, fit=fit, **known)


def _checked(folder: Path, entry: dict[str, Any]) -> Path:
    with storage.reporting_damage(path := folder / entry["name"]):
        if digests.file_checksum(path) != entry["crc32"]:
            raise storage.damaged(path, "its checksum differs")
    return path


def _read_column(folder: Path, entry: dict[str, Any], mmap: bool) -> np.ndarray:
    with storage.reporting_damage(path := _checked(folder, entry)):
        if path.suffix == ".json":
            return np.array(json.loads(path.read_bytes()), object)
        return np.load(path, "r" if mmap else None)


def _column_pieces(path: Path, count: int) -> Iterator[np.ndarray]:
    strings = _json_strings(path)
    for start in range(0, count or 1, PIECE):
        if path.suffix == ".json":
            yield np.array(list(islice(strings, PIECE)), object)
        else:  # mapped anew each time, so that the pages of earlier pieces are let go
            yield np.array(np.load(path, "r")[start : start + PIECE])


def _json_strings(path: Path) -> Iterator[str]:
    with path.open(encoding="ascii") as file:
        text = ""
        for block in iter(partial(file.read, 1 << 20), ""):
            whole = list(JSON_STRING.finditer(text := text + block))
            yield from json.loads(f"[{','.join(match[0] for match in whole)}]")
            text = text[whole[-1].end() if whole else 0 :]
