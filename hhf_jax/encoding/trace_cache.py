"""Traced networks, kept beside JAX's compiled programs.

JAX's cache saves compiling, but each process must still import Flax and trace the network to look
a program up. In a single search, that takes longer than everything else together.
"""

import functools
import importlib.metadata
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from hhf_jax.system import digests, storage

Apply = Callable[[Any, Any], Any]


def cached_export(name: Any, apply: Apply) -> Apply:
    """Wrap `apply` so that its trace is kept on disk. The result is for use under jit.

    `name` must hold everything that affects the trace, apart from shapes.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None or "://" in folder:
        return apply

    def from_file(*arguments: Any) -> Any:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        leaves, structure = jax.tree.flatten(shapes)  # the structure includes any empty collection
        listed = [str(structure), *(f"{x.shape}{x.dtype}" for x in leaves)]
        key = digests.digest(name, listed, jax.default_backend(), jax.__version__, _source_key())
        path = Path(folder, f"traced-{key}")
        if (content := _read(path)) is None:
            content = bytes(jax.export.export(jax.jit(apply))(*shapes).serialize())
            with suppress(OSError), storage.replacing(path) as file:
                file.write(zlib.crc32(content).to_bytes(4) + content)
        return jax.export.deserialize(bytearray(content)).call(*arguments)

    return from_file


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    whole = len(content) > 4 and content[:4] == zlib.crc32(content[4:]).to_bytes(4)
    return content[4:] if whole else None


@functools.cache
def _source_key() -> tuple[str, int]:
    """Return Flax's version and a checksum of our source. A change to either voids the traces."""
    here = Path(__file__).parent
    files = sorted([*here.glob("*.py"), *here.with_name("models").rglob("*.py")])
    source = b"".join(path.read_bytes() for path in files)
    return importlib.metadata.version("flax"), zlib.crc32(source)
