"""An index's paths and codes as a CSV or npz file, for the user's own database."""

import csv
import io
import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from hhf_jax import hamming
from hhf_jax.errors import InputError
from hhf_jax.indexes.index_files import Contents
from hhf_jax.system import storage

START = re.compile(  # the header, and any first row
    rb'(\xef\xbb\xbf)?"(path|id)","code"(,"detail_code")?\r\n'
    rb'("([^"]|"")*"(,"0x[0-9a-f]+")+\r\n|\Z)'
)
ARRAYS = {"paths.npy", "ids.npy", "codes.npy", "detail_codes.npy", "bits.npy"}
# What a spreadsheet would run as a formula, or turn into a number or a date.
NOT_TEXT = re.compile(r"[=+\-@'\s]|[\d.,:/eE%+\- ]+$")


def write(contents: Contents, root: Path | None, path: Path) -> None:
    """Export the codes, under whole paths if there is a `root`, and otherwise under their ids."""
    kind = path.suffix.lower()
    if kind not in (".csv", ".npz"):
        raise InputError(f"{path} must end in .csv or .npz.")
    if path.exists() and not _is_export(path):
        raise InputError(f"{path} exists, and is no earlier export. Give a new file name.")
    names, key = contents.ids.tolist(), "id" if root is None else "path"
    if root is not None:
        names = [os.path.join(root.absolute(), str(name)) for name in names]
    codes = {"code": hamming.to_bytes(contents.codes, contents.bits)}
    if contents.details is not None:
        codes["detail_code"] = np.ascontiguousarray(contents.details).view(np.uint8)
    if kind == ".npz":
        columns = {key: np.array(names), **codes}
        storage.write_arrays(
            path, {f"{k}s": x for k, x in columns.items()} | {"bits": contents.bits}
        )
        return
    with storage.replacing(path) as file:
        _write_csv(file, key, names, codes)


def _write_csv(file: IO[bytes], key: str, names: list, codes: dict[str, np.ndarray]) -> None:
    """Write codes in hexadecimal after 0x, or a spreadsheet would take 1e10 for a number."""
    plain = all(str(name).isascii() for name in names)  # otherwise Excel needs a byte-order mark
    text = io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", "backslashreplace", "")
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow([key, *codes])
    for name, *octets in zip(names, *codes.values(), strict=True):
        cell = f"'{name}" if isinstance(name, str) and NOT_TEXT.match(name) else name
        writer.writerow([cell, *(f"0x{code.tobytes().hex()}" for code in octets)])
    text.detach()


def _is_export(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile):
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive:
                return {"codes.npy", "bits.npy"} <= set(archive.namelist()) <= ARRAYS
        with path.open("rb") as file:
            start = file.read(1 << 16)
        return not start or bool(START.match(start))
    return False
