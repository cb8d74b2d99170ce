"""The latencies that a person notices, each beside a lower bound on it."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import hhf_jax
from experiments.benchmarks.encoding import model_with
from experiments.benchmarks.harness import Case, same
from hhf_jax import dispatch
from hhf_jax.encoding.encoder import Encoder

PHONE = (4032, 3024)
START = "import flax.linen, jax; jax.devices()"


def cases(photos: list[str], images: np.ndarray) -> Iterator[Case]:
    encoder = Encoder(model_with("efficientnet_lite0"))
    one = partial(encoder.encode, images[0])
    batch = partial(encoder.encode, images)
    peers: Any = {"Its share of 128": batch}
    yield Case("One image through Lite0", one, peers, lambda a, b: same(a, b[:1]), 3, len(images))
    with tempfile.TemporaryDirectory() as folder:
        files = [phone_photo(x, Path(folder, f"{n}.jpg")) for n, x in enumerate(photos[:16])]
        size = np.mean([file.stat().st_size for file in files]) / 1e6
        yield Case(
            f"16 JPEGs of 12 megapixels and {size:.1f} MB to codes",
            partial(encoder.encode, files),
            {"Pillow, decoding and resizing alone": partial(_decoded, files)},
            lambda codes, pixels: same(codes, encoder.encode(pixels), 0.1),
        )
    for backbone in ("efficientnet_lite0", "dinov2_small"):
        with tempfile.TemporaryDirectory() as folder:
            yield _search_command(photos, Path(folder), backbone)


def phone_photo(source: str, target: Path) -> Path:
    """Save an enlarged photo, with the grain that makes a phone's files a few megabytes."""
    pixels = np.asarray(Image.open(source).convert("RGB").resize(PHONE), np.int16)
    grain = np.random.default_rng(0).integers(-8, 9, (*PHONE[::-1], 1), np.int16)
    Image.fromarray((pixels + grain).clip(0, 255).astype(np.uint8)).save(target, quality=90)
    return target


def _decoded(files: list[Path]) -> np.ndarray:
    def read(file: Path) -> np.ndarray:
        with Image.open(file) as image:
            return np.asarray(image.resize((224, 224), Image.Resampling.BILINEAR))

    with ThreadPoolExecutor(dispatch.cores()) as pool:
        return np.stack(list(pool.map(read, files)))


def _search_command(photos: list[str], folder: Path, backbone: str) -> Case:
    def python(*words: Any) -> str:
        return subprocess.check_output([sys.executable, *map(str, words)], text=True)

    def finds_itself(printed: str, _: str) -> None:
        assert Path(json.loads(printed)[0][0]["path"]).samefile(photos[0])

    gallery = hhf_jax.Gallery.build(Path(photos[0]).parent, folder, backbone=backbone)
    ours = partial(python, "-m", "hhf_jax", "search", folder, photos[0], "--json")
    peers: Any = {"Importing Flax and starting JAX": partial(python, "-c", START)}
    return Case(f"`hhf search`, {len(gallery):,} photos, {backbone}", ours, peers, finds_itself)
