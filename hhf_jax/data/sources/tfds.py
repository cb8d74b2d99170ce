"""Finding, downloading and preparing data with tensorflow-datasets, without TensorFlow.

Preparing replaces a few of TFDS's private members until it is done. Where a release lacks one of
them, TFDS does that step in its own way.
"""

import contextlib
import importlib.util
import io
import os
import re
import sys
import urllib.parse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from PIL import Image

from hhf_jax.data.dataset import Dataset, Source
from hhf_jax.data.names import natural_order
from hhf_jax.data.sources import records
from hhf_jax.data.sources.tfds_prepared import contained, library, read_prepared
from hhf_jax.errors import InputError
from hhf_jax.system import cache, download, progress, storage

OFFLINE_ADVICE = "With no network, --dataset digits works, and so do your own images."
ADVICE = f"--data-dir takes it from any folder. {OFFLINE_ADVICE}"


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Keep TFDS from printing to stdout, which is for results, and from drawing bars in a log."""
    with contextlib.redirect_stdout(sys.stderr), contextlib.ExitStack() as stack:
        if not sys.stderr.isatty():
            with contextlib.suppress(AttributeError):  # TFDS's public switch has no getter
                bars = library().core.utils.tqdm_utils
                stack.enter_context(mock.patch.object(bars, "_active", False))
        yield


def find_prepared(name: str, data_dir: str | None) -> Path | None:
    """Find the newest prepared version of "name", "name/config" or "name:1.2.3"."""
    usual = [os.environ.get("TFDS_DATA_DIR"), "~/tensorflow_datasets", storage.cache_folder("data")]
    inside, _, version = name.partition(":")
    for root in (Path(root).expanduser() for root in ([data_dir] if data_dir else usual) if root):
        found = [*(root / inside).glob(f"{version or '*'}/dataset_info.json")]
        found = found or [*(root / inside).glob(f"*/{version or '*'}/dataset_info.json")]
        found = [path for path in found if re.fullmatch(r"[\d.]+", path.parent.name)]
        if len(configs := {path.parent.parent.name for path in found}) > 1:
            raise InputError(f"{root / inside} has several configs. Give {inside}/{min(configs)}.")
        if found:
            return max(found, key=lambda path: natural_order(path.parent.name)).parent
    return None


def read_tfds(source: Source) -> Dataset:
    name = source.dataset.removeprefix("tfds:")
    if not re.fullmatch(r"\w[\w.:/-]*", name):
        raise InputError(f"tfds:{name} names no data set. Give one such as tfds:fashion_mnist.")
    if (folder := find_prepared(name, source.data_dir)) is None:
        root = Path(source.data_dir or storage.writable_cache_folder("data"))
        with storage.waiting_for(root / f".{storage.digest(name)}.lock", f"is preparing {name}"):
            folder = find_prepared(name, str(root)) or _prepare(name, root)
    return read_prepared(folder)


@contained()
def _prepare(name: str, root: Path) -> Path:
    """Run the stock builder. Files that the user put in `root` are not downloaded again."""
    tfds = library()
    records.array_record()  # before any download is wasted
    try:
        builder_class = tfds.core.registered.imported_builder_cls(re.split("[/:]", name)[0])
        builder = tfds.builder(name, data_dir=root, file_format="array_record")
    except Exception as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"tensorflow-datasets cannot build {name!r} ({reason}). "
            "Check the name in its catalogue, or give a prepared copy with --data-dir."
        ) from error
    expected = dict(builder.url_infos or {})
    for url, info in expected.items():
        if (local := root / info.filename).is_file():
            expected[url] = tfds.download.checksums.compute_url_info(local)
            if expected[url].checksum != info.checksum:  # Debian recompresses such files
                progress.warn(f"{local} differs from the file that TFDS knows. Using it as it is.")
    progress.note(f"Preparing {name} in {root}.")
    for folder in (root / builder.name, root / "downloads"):
        cache.claim(folder)
    config = tfds.download.DownloadConfig(manual_dir=root, try_download_gcs=False)
    try:
        with (
            _quietly(),
            _without_tensorflow(builder_class),
            mock.patch.object(builder_class, "url_infos", expected),
            _downloading_ourselves(root / "downloads", expected),
        ):
            builder.download_and_prepare(download_config=config)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"tensorflow-datasets could not prepare {name} ({str(error)[:300]}). Some builders "
            f"need TensorFlow: run `tfds build {name}` where it is installed, and give the result "
            f"with --data-dir. {OFFLINE_ADVICE}"
        ) from error
    return Path(builder.data_dir)


def _downloading_ourselves(folder: Path, expected: dict[str, Any]) -> Any:
    """Replace TFDS's downloads, which never time out or resume, and outlive Ctrl-C."""
    try:
        from promise import Promise

        tools = library().core.download
        stock = tools.download_manager.DownloadManager._download
    except (ImportError, AttributeError):
        return contextlib.nullcontext()

    def fetch(manager: Any, resource: Any) -> Any:
        url, known = resource.url, expected.get(resource.url)
        if not url.startswith(("http", "ftp")):  # a bucket or a path
            return stock(manager, resource)
        name = (known and known.filename) or urllib.parse.urlsplit(url).path.rpartition("/")[2]
        target = folder / storage.digest(url) / (name or "index")
        address = url if target.exists() else _past_google_drive(url)
        download.fetch(address, known.checksum if known else "", target, ADVICE)
        with contextlib.suppress(AttributeError):
            manager._recorded_url_infos[url] = known or tools.checksums.compute_url_info(target)
        return Promise.resolve(library().core.Path(target))

    return mock.patch.object(tools.download_manager.DownloadManager, "_download", fetch)


def _past_google_drive(url: str) -> str:
    """Return the URL behind Google Drive's confirmation page, which TFDS knows how to pass."""
    if urllib.parse.urlsplit(url).hostname != "drive.google.com":
        return url
    try:
        open_url = library().core.download.downloader._open_url
    except AttributeError:
        return url
    with open_url(url, timeout=download.TIMEOUT_SECONDS) as (response, _):
        return str(response.url)


def _without_tensorflow(builder_class: type) -> contextlib.ExitStack:
    """Stand in for TensorFlow, which many builders use only to open files and write PNGs."""
    stack = contextlib.ExitStack()
    if importlib.util.find_spec("tensorflow") is None:
        gfile = SimpleNamespace(GFile=open, exists=os.path.exists, listdir=os.listdir, walk=os.walk)
        gfile.makedirs = partial(os.makedirs, exist_ok=True)
        stand_in = SimpleNamespace(io=SimpleNamespace(gfile=gfile))
        stand_in.compat = SimpleNamespace(as_text=os.fsdecode)
        names = {
            base.__module__ for base in builder_class.__mro__ if ".core." not in base.__module__
        }
        for module in (library().core.download.extractor, *(sys.modules[name] for name in names)):
            if hasattr(module, "tf"):
                stack.enter_context(mock.patch.object(module, "tf", stand_in))
        with contextlib.suppress(AttributeError):
            encoder = library().core.features.image_feature._ImageEncoder
            stack.enter_context(mock.patch.object(encoder, "_encode_image", _png))
    return stack


def _png(_: object, pixels: np.ndarray) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels).save(file, "PNG")
    return file.getvalue()
