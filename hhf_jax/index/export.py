"""An index's codes or its encoder, as a file for the user's own database or service.

Codes are written a piece at a time, so that memory does not grow with the index.
"""

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from hhf_jax.data import images
from hhf_jax.encoding import detail
from hhf_jax.errors import InputError, needing
from hhf_jax.fitted.ranking import lengths
from hhf_jax.index import ranking_terms, search_codes
from hhf_jax.index.index_files import Contents
from hhf_jax.models.precision import prepared
from hhf_jax.models.variables import fitted_code_in
from hhf_jax.system import storage

Pieces = Callable[[], Iterator[Contents]]  # each call passes over the index anew
PRODUCER = "hhf_jax"
STARTS = {  # of our own files, which alone may be replaced
    ".csv": rb'(\xef\xbb\xbf)?"(path|id)","code"(,"detail_code")?\r\n'
    rb'("([^"]|"")*"(,"0x[0-9a-f]+")+\r\n|\Z)',
    ".tsv": rb"[^\t\n]+\tx([0-9a-f]{2})+(\t[\d.e-]+\t[0-9a-f-]*)?\n",
    ".onnx": rb"\x08.\x12\x07" + PRODUCER.encode(),
}
ARRAYS = {"paths.npy", "ids.npy", "codes.npy", "detail_codes.npy", "bits.npy"}
# What a spreadsheet would run as a formula, or turn into a number or a date.
NOT_TEXT = re.compile(r"[=+\-@'\s]|[\d.,:/eE%+\- ]+$")
COPY_ESCAPES = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"})


def write(pieces: Pieces, path: Path) -> Contents:
    """Write what the suffix of `path` asks for, and return the first piece."""
    if (kind := path.suffix.lower()) not in WRITERS:
        raise InputError(f"{path} must end in one of {', '.join(WRITERS)}.")
    if path.exists() and not _is_export(path, kind):
        raise InputError(f"{path} exists, and is no earlier export. Give a new file name.")
    first = next(pieces())
    with storage.replacing(path) as file:
        WRITERS[kind](file, first, pieces)
    return first


def _names(piece: Contents) -> list[Any]:
    """Return whole paths if the index is of a folder, and otherwise ids."""
    if piece.root is None:
        return piece.ids.tolist()
    start = os.path.join(piece.root.absolute(), "")
    return [f"{start}{name}" for name in piece.ids.tolist()]


def _key(piece: Contents) -> str:
    return "id" if piece.root is None else "path"


def _two_codes(piece: Contents) -> dict[str, np.ndarray]:
    main, finer = np.hsplit(search_codes.stored(piece), [-(-piece.bits // 8)])
    return {"code": main} if piece.details is None else {"code": main, "detail_code": finer}


def _lengths(piece: Contents) -> np.ndarray:
    """Return what each item's cost is divided by in a ranking: 1, unless the code is fitted."""
    if piece.model and not piece.fit and len(piece.ids) and (code := piece.model.fitted_code):
        return lengths(code, np.asarray(piece.codes))
    return np.ones(len(piece.ids), np.float32)


def _parquet(file: IO[bytes], first: Contents, pieces: Pieces) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    is_text = first.root is not None or first.ids.dtype == object
    size = search_codes.width(first) // 8
    columns = {_key(first): pa.string() if is_text else pa.int64()}
    columns["search_code"] = pa.list_(pa.uint8(), size)
    columns |= {"length": pa.float32(), "model_id": pa.string()}
    model_id = pa.scalar(search_codes.model_id(first) or "")
    schema = pa.schema(columns, search_codes.description(first))
    repetitive = ["search_code.list.element", "model_id"]
    with pq.ParquetWriter(file, schema, use_dictionary=repetitive) as writer:
        for piece in pieces():
            names = _names(piece)
            names = [name.encode(errors="backslashreplace") for name in names] if is_text else names
            codes = pa.FixedSizeListArray.from_arrays(search_codes.stored(piece).ravel(), size)
            values = [names, codes, _lengths(piece), pa.repeat(model_id, len(names))]
            writer.write_table(pa.table(values, schema=schema))


def _postgres(file: IO[bytes], first: Contents, pieces: Pieces) -> None:
    """Write the text format of COPY. A `bit` column reads hexadecimal after an x."""
    model_id = search_codes.model_id(first) or ""
    for piece in pieces():
        rows = zip(_names(piece), search_codes.stored(piece), _lengths(piece).tolist(), strict=True)
        lines = (
            f"{str(name).translate(COPY_ESCAPES)}\tx{code.tobytes().hex()}\t"
            f"{length:.7g}\t{model_id}\n"
            for name, code, length in rows
        )
        text = re.sub("[\ud800-\udfff]", lambda x: rf"\\u{ord(x[0]):x}", "".join(lines))
        file.write(text.encode())


def _csv(file: IO[bytes], first: Contents, pieces: Pieces) -> None:
    """Write codes in hexadecimal after 0x, or a spreadsheet would take 1e10 for a number."""
    plain = all(str(name).isascii() for piece in pieces() for name in _names(piece))
    encoding = "utf-8" if plain else "utf-8-sig"  # Excel needs the mark
    text = io.TextIOWrapper(file, encoding, "backslashreplace", "")
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow([_key(first), *_two_codes(first)])
    for piece in pieces():
        for name, *octets in zip(_names(piece), *_two_codes(piece).values(), strict=True):
            cell = f"'{name}" if isinstance(name, str) and NOT_TEXT.match(name) else name
            writer.writerow([cell, *(f"0x{code.tobytes().hex()}" for code in octets)])
    text.detach()


def _npz(file: IO[bytes], first: Contents, pieces: Pieces) -> None:
    def column(name: str, piece: Contents) -> np.ndarray:
        return np.array(_names(piece)) if name == _key(first) else _two_codes(piece)[name]

    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in (_key(first), *_two_codes(first)):
            seen = [(len(x), x.dtype) for x in map(partial(column, name), pieces())]
            shape = (sum(count for count, _ in seen), *column(name, first).shape[1:])
            widest = np.result_type(*{dtype for _, dtype in seen})
            with archive.open(f"{name}s.npy", "w", force_zip64=True) as member:
                header = {"descr": widest.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in pieces():
                    member.write(column(name, piece).astype(widest).tobytes())
        with archive.open("bits.npy", "w") as member:
            np.save(member, first.bits)


def _onnx(file: IO[bytes], first: Contents, _: Pieces) -> None:
    with needing("onnx", "Writing an ONNX model"):
        from hhf_jax.encoding import onnx_graph
    if (model := first.model) is None:
        raise InputError("This index has no model. Export the run that made its codes.")
    plan = model.architecture
    facts = search_codes.description(first)

    def encode(variables: Any, inputs: Any) -> dict[str, Any]:
        of_the_model, of_the_detail = variables
        features: Any = model.network.apply(of_the_model, inputs, method="features")
        code: Any = plan.network(whole=False).apply(of_the_model, features)
        if first.fit:
            finer = detail.project(of_the_detail, features)
            terms = ranking_terms.of_two_codes(code, finer, first.fit.blend)
            return {"search_code": search_codes.joined(code, finer)} | terms
        if fitted_code := fitted_code_in(of_the_model):
            terms = ranking_terms.of_a_fitted_code(fitted_code, code)
        else:
            terms = ranking_terms.of_a_main_code(code)
        return {"search_code": search_codes.joined(code, None)} | terms

    variables = prepared(model.variables, plan.precision), first.fit and first.fit.detail.variables
    name, kind = ("images", np.uint8) if model.takes_images else ("embeddings", np.float32)
    item = jax.ShapeDtypeStruct(plan.input_shape, kind)
    with jax.enable_x64(False):  # ONNX does not promote, so any float64 weights become float32
        variables = jax.tree.map(lambda x: np.asarray(jax.numpy.asarray(x)), variables)
        graph = onnx_graph.converted(encode, variables, item, name)
    if model.takes_images:
        facts |= images.rule(plan.image_size, model.extractor.backbone.resampling, plan.quirks)
    graph.producer_name = PRODUCER
    for key, value in facts.items():
        graph.metadata_props.add(key=key, value=value)
    file.write(graph.SerializeToString())


WRITERS = {".parquet": _parquet, ".tsv": _postgres, ".csv": _csv, ".npz": _npz, ".onnx": _onnx}


def _is_export(path: Path, kind: str) -> bool:
    with suppress(OSError, ValueError, zipfile.BadZipFile), path.open("rb") as file:
        if not (start := file.read(1 << 16)):
            return True
        if kind == ".npz":
            return {"codes.npy", "bits.npy"} <= set(zipfile.ZipFile(file).namelist()) <= ARRAYS
        if kind == ".parquet":
            import pyarrow.parquet as pq

            schema = pq.read_schema(file)  # a user may have added columns, and kept the metadata
            is_ours = set(schema.names[1:]) <= {"search_code", "length", "model_id"}
            return is_ours and b"model_id" in (schema.metadata or {})
        return bool(re.match(STARTS[kind], start))
    return False
