"""Reading PyTorch state dicts, from .pth, .ckpt or .safetensors files, without PyTorch."""

import math
import re
import tarfile
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import safetensors

from hhf_jax.errors import InputError
from hhf_jax.system.pickles import TolerantUnpickler

MAX_BYTES = 4 << 30
LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
STORAGE_TYPES = {
    "Float": np.float32, "Double": np.float64, "Half": np.float16, "BFloat16": jnp.bfloat16,
    "Long": np.int64, "Int": np.int32, "Short": np.int16, "Char": np.int8, "Byte": np.uint8,
    "Bool": np.bool_, "ComplexFloat": np.complex64, "ComplexDouble": np.complex128,
}  # fmt: skip
SAFETENSORS_TYPES: dict[str, Any] = {
    "F32": np.float32, "F64": np.float64, "F16": np.float16, "BF16": jnp.bfloat16,
    "I64": np.int64, "I32": np.int32,
}  # fmt: skip
WRAPPERS = re.compile(r"^module\.|\b_orig_mod\.")  # what DataParallel and torch.compile add


class _Tensor(NamedTuple):
    """A strided view of a storage that may not have been read yet."""

    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def read(self, storage: np.ndarray) -> np.ndarray:
        last = self.offset + sum((n - 1) * s for n, s in zip(self.shape, self.strides, strict=True))
        too_big = last >= storage.size or math.prod(self.shape) > storage.size
        if too_big or min((self.offset, *self.shape, *self.strides)) < 0:
            raise ValueError("a tensor reaches outside its storage")
        strides = [stride * storage.itemsize for stride in self.strides]
        return np.lib.stride_tricks.as_strided(storage[self.offset :], self.shape, strides).copy()


class _Parameter:
    """The oldest files pickle a parameter as an object, whose state starts with its tensor."""

    def __init__(self, tensor: _Tensor | None = None, *_: object) -> None:
        self.tensor = tensor

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.tensor = state[0] if isinstance(state[0], _Tensor) else self.tensor


class _Unpickler(TolerantUnpickler):
    def __init__(self, file: IO[bytes]) -> None:
        allowed = {
            "collections.OrderedDict": OrderedDict,
            "torch._utils._rebuild_tensor": lambda *view: _Tensor(*view),
            "torch._utils._rebuild_tensor_v2": lambda *view: _Tensor(*view[:4]),
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            "torch._utils._rebuild_parameter_with_state": lambda tensor, *_: tensor,
            "torch.nn.parameter.Parameter": _Parameter,
            **{f"torch.{name}Storage": name for name in STORAGE_TYPES},
            **{f"torch.{name}Tensor": name for name in STORAGE_TYPES},
        }
        super().__init__(file, allowed)
        self.dtypes: dict[str, np.dtype] = {}

    def persistent_load(self, pid: Any) -> str:
        _, kind, key = pid[:3]
        self.dtypes[key] = np.dtype(STORAGE_TYPES.get(kind, np.uint8))
        return key


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """Read tensors by name, in PyTorch's layout. The file's content tells its format."""
    if not path.is_file():
        raise InputError(
            f"There is no weight file {path}. Give imagenet, none, a file, a model's folder or a "
            "hub name such as hf-hub:timm/resnet50.a1_in1k."
        )
    if _is_lfs_pointer(path):
        raise InputError(
            f"{path} is a Git LFS pointer, not the weights. Run git lfs pull in its repository, or "
            "give the model's hub name."
        )
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is above the limit of {MAX_BYTES >> 30} GiB")
        with path.open("rb") as file:
            start = file.read(512)
            file.seek(0)
            if start[8:9] == b"{":
                tensors = _read_safetensors(file)
            elif start[257:262] == b"ustar":
                tensors = _tensors(*_read_tar(file))
            else:
                tensors = _tensors(*(_read_zip if start[:2] == b"PK" else _read_legacy)(file))
    except Exception as error:  # a corrupt pickle can raise anything
        raise InputError(
            f"Cannot read weights from {path}: {str(error)[:200] or 'it ends early'}. Give a "
            ".safetensors file, or one written by torch.save(model.state_dict(), ...)."
        ) from error
    return {WRAPPERS.sub("", name): tensor for name, tensor in tensors.items()}


def _is_lfs_pointer(path: Path) -> bool:
    with path.open("rb") as file:
        return b"version https://git-lfs" in file.read(32)


def _read_safetensors(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Read a safetensors file. The library's own NumPy reader would refuse bfloat16."""
    return {
        name: np.frombuffer(x["data"], SAFETENSORS_TYPES[x["dtype"]]).reshape(x["shape"])
        for name, x in safetensors.deserialize(file.read())
        if x["dtype"] in SAFETENSORS_TYPES
    }


def _read_zip(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
        root = archive.namelist()[0].split("/")[0]
        unpickler = _Unpickler(archive.open(f"{root}/data.pkl"))
        content = unpickler.load()
        return content, {
            key: np.frombuffer(archive.read(f"{root}/data/{key}"), dtype)
            for key, dtype in unpickler.dtypes.items()
        }


def _read_legacy(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    """Read five pickles (magic, protocol, system, content, storage keys), and then the storages."""
    if _Unpickler(file).load() != LEGACY_MAGIC:
        raise ValueError("it is not a PyTorch file")
    _Unpickler(file).load()
    _Unpickler(file).load()
    unpickler = _Unpickler(file)
    content, storages = unpickler.load(), {}
    for key in _Unpickler(file).load():
        storages[key] = _sized_array(file, unpickler.dtypes[key])
    return content, storages


def _read_tar(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    """Read PyTorch's first format, a tar of three members, which old torchvision files have."""
    with tarfile.open(fileobj=file, mode="r:") as archive:
        members: list[Any] = [archive.extractfile(n) for n in ("storages", "tensors", "pickle")]
        storages = _tar_storages(members[0])
        tensors = dict(_tar_tensor(members[1]) for _ in range(_Unpickler(members[1]).load()))
        unpickler: Any = _Unpickler(members[2])
        unpickler.persistent_load = lambda key: tensors[int(key)]
        return unpickler.load(), storages


def _tar_storages(file: IO[bytes]) -> dict[str, np.ndarray]:
    storages = {}
    for _ in range(_Unpickler(file).load()):
        key, _, kind = _Unpickler(file).load()
        storages[key] = _sized_array(file, np.dtype(STORAGE_TYPES[kind]))
    for key, whole, offset, count in _Unpickler(file).load():
        storages[key] = storages[whole][offset : offset + count]
    return storages


def _tar_tensor(file: IO[bytes]) -> tuple[int, _Tensor]:
    key, storage, _ = _Unpickler(file).load()
    rank = int.from_bytes(file.read(8)[:4], "little")
    *sizes, offset = np.frombuffer(file.read(16 * rank + 8), "<i8").tolist()
    return key, _Tensor(storage, offset, tuple(sizes[:rank]), tuple(sizes[rank:]))


def _sized_array(file: IO[bytes], dtype: np.dtype) -> np.ndarray:
    size = int.from_bytes(file.read(8), "little") * dtype.itemsize
    return np.frombuffer(file.read(min(size, MAX_BYTES)), dtype)


def _tensors(content: Any, storages: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the tensors by dotted name, from within a wrapper such as "state_dict" if any."""
    for wrapper in ("state_dict", "model_state_dict", "model"):
        if isinstance(inner := content.get(wrapper), dict) and any(_walk(inner, "", set())):
            content = inner
    found = dict(_walk(content, "", set()))
    direct = {name: tensor for name, tensor in found.items() if name in content}
    found = direct if sum(len(tensor.shape) > 1 for tensor in direct.values()) > 1 else found
    if not found:
        raise ValueError("it holds no dict of tensors, but perhaps a whole model")
    return {name: x.read(storages[x.storage]) for name, x in found.items() if math.prod(x.shape)}


def _walk(content: dict[Any, Any], prefix: str, seen: set[int]) -> Iterator[tuple[str, _Tensor]]:
    """Yield the tensors at any depth, each with its dotted name."""
    seen.add(id(content))
    for name, value in content.items():
        value = value.tensor if isinstance(value, _Parameter) else value
        if isinstance(value, _Tensor):
            yield f"{prefix}{name}", value
        elif isinstance(value, dict) and id(value) not in seen:
            yield from _walk(value, f"{prefix}{name}.", seen)
