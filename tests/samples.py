"""Small data sets, files and servers that tests make for themselves."""

import contextlib
import functools
import http.server
import io
import pickle
import subprocess
import sys
import tarfile
import threading
import time
import zipfile
from collections import OrderedDict
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest import mock

import flax.linen as nn
import jax
import numpy as np
import optax
from hypothesis import strategies as st
from PIL import Image

from hhf_jax import cli, migrate
from hhf_jax.config.settings import Options
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.train import train_run

ROOT = Path(__file__).parents[1]
COLOURS = {"red": (200, 40, 40), "green": (40, 200, 40), "blue": (40, 40, 200), "grey": (128,) * 3}
TINY = {"preset": "digits", "bits": 8, "epochs": 2}
HEAD = {"preset": "digits", "bits": 12, "hidden": (16,)}  # for embeddings
LITE0 = ("--backbone", "efficientnet_lite0")  # the one pretrained model that tests have offline


def quirks(rules):
    """Those of a model that a release stored with this reader version."""
    stored = {"format_version": 3, "model": {"backbone": None, "precision": "", "rules": rules}}
    return tuple(migrate.index_manifest(stored, None)["model"]["quirks"])


def picture(colour, seed=0):
    noise = np.random.default_rng(seed).integers(-35, 35, (12, 16, 3))
    return Image.fromarray((np.array(COLOURS[colour]) + noise).astype(np.uint8))


def photos(folder, per_class=6, names=tuple(COLOURS)):
    """A folder per class. Returns each file's path within `folder`, and its class."""
    rows = []
    for name, colour in zip(names, COLOURS, strict=False):
        (folder / name).mkdir(parents=True)
        for number in range(per_class):
            picture(colour, len(rows)).save(folder / name / f"{number}.png")
            rows.append((f"{name}/{number}.png", name))
    return rows


def embeddings(path, count=240, classes=8, **more):
    rng = np.random.default_rng(0)
    labels = np.arange(count) % classes
    vectors = rng.normal(size=(classes, 20))[labels] + rng.normal(size=(count, 20)) / 3
    np.savez(path, **{"embeddings": vectors, "labels": labels} | more)
    return path


def train(dataset, folder, **settings):
    """The scores of a run, without its report."""
    return train_run(make_config({"dataset": dataset, **settings}), folder, Options())[1]


@contextlib.contextmanager
def only_devices(count):
    """Steps that are made and taken in this block see only the first devices."""
    chosen = jax.local_devices()[:count]
    with mock.patch.multiple(
        jax,
        local_devices=lambda: chosen,
        device_count=lambda: count,
        local_device_count=lambda: count,
    ):
        yield


class OwnNet(nn.Module):
    """A backbone as a user would write it, with Flax's own layers."""

    width: int = 6
    slope: float = 0.0
    dropout: float = 0.2

    @nn.compact
    def __call__(self, x, train=False):
        x = nn.BatchNorm(use_running_average=not train, axis=x.ndim - 1, momentum=0.5)(
            nn.Dense(self.width, name="conv1")(x)
        )
        x = nn.Dropout(self.dropout, deterministic=not train)(nn.leaky_relu(x, self.slope))
        return x.reshape(len(x), -1, self.width).mean(1)


def unmasked_loss(codes, labels, proxies, temperature=2.0):
    logits = codes @ proxies.T / temperature
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def hhf(*arguments):
    """The command, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = cli.main([str(argument) for argument in arguments])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


@contextlib.contextmanager
def spawn(*arguments, **options):
    """Python with these arguments, as a process that does not outlive the block."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def serving(folder):
    """The URL of a loopback server of `folder`."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) * 3 // 4] ^= 1
    path.write_bytes(content)


@st.composite
def mutations(draw, content):
    """`content` with a few stretches replaced, and perhaps cut short."""
    content = bytearray(content)
    splices = st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b",", b" ", b"1", b"/", b"\t"])
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(content)))
        content[start : start + draw(st.integers(0, 4))] = draw(splices)
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


def save_pth(path, tensors):
    """Write float32 tensors as `torch.save` does, by pickling stand-ins under PyTorch's names."""
    torch, utils = ModuleType("torch"), ModuleType("torch._utils")
    torch.FloatStorage = type("FloatStorage", (), {"__module__": "torch"})
    utils._rebuild_tensor_v2 = type("_rebuild_tensor_v2", (), {"__module__": "torch._utils"})

    class Pickler(pickle.Pickler):
        def persistent_id(self, thing):
            if isinstance(thing, SimpleNamespace):
                return "storage", torch.FloatStorage, thing.key, "cpu", thing.size
            return None

        def reducer_override(self, thing):
            if not isinstance(thing, np.ndarray):
                return NotImplemented
            storage = SimpleNamespace(key=str(len(blobs)), size=thing.size)
            blobs.append(thing.astype("<f4").tobytes())
            strides = tuple(int(np.prod(thing.shape[i + 1 :])) for i in range(thing.ndim))
            return utils._rebuild_tensor_v2, (
                storage,
                0,
                thing.shape,
                strides,
                False,
                OrderedDict(),
            )

    blobs, file = [], io.BytesIO()
    with mock.patch.dict(sys.modules, {"torch": torch, "torch._utils": utils}):
        Pickler(file, 2).dump(OrderedDict(tensors))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model/data.pkl", file.getvalue())
        for key, blob in enumerate(blobs):
            archive.writestr(f"model/data/{key}", blob)
    return path


def save_tar(path, tensors):
    """Write float32 tensors in PyTorch's first format. Each is a view into one storage."""

    def dumps(*values):
        return b"".join(pickle.dumps(value, 2) for value in values)

    def triple(first, second, name):
        return dumps(first)[:-1] + dumps(second)[2:-1] + b"ctorch\n" + name + b"\n\x87."

    class Pickler(pickle.Pickler):
        def persistent_id(self, thing):
            return str(thing.key) if isinstance(thing, SimpleNamespace) else None

    flat = np.concatenate([x.ravel() for x in tensors.values()]).astype("<f4")
    storages = dumps(1) + triple(99, "cpu", b"FloatStorage") + np.int64(flat.size).tobytes()
    views, offset, content = dumps(len(tensors)), 0, io.BytesIO()
    for key, x in enumerate(tensors.values()):
        numbers = [x.ndim, *x.shape, *(stride // 4 for stride in x.strides), offset]
        views += triple(key, 99, b"FloatTensor") + np.array(numbers, "<i8").tobytes()
        offset += x.size
    state = OrderedDict((name, SimpleNamespace(key=key)) for key, name in enumerate(tensors))
    Pickler(content, 2).dump(state)
    members = {"sys_info": dumps({}), "pickle": content.getvalue(), "tensors": views}
    members["storages"] = storages + flat.tobytes() + dumps([])
    with tarfile.open(path, "w") as archive:
        for name, member in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(member)
            archive.addfile(info, io.BytesIO(member))
    return path


class Trap:
    """Unpickling this would create a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")
