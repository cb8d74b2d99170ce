"""A small version of each picture, with keypoints, so that most pairs need no second read."""

import io
import pickle
import tempfile
import threading
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from hhf_jax.photos.duplicates import picture_files

AREA = 256 * 192  # pixels of a sketch
KEYPOINT_AREA = 160 * 120
KEYPOINTS = 150
OUTLINE = 16  # pixels a side
FREQUENCIES = 8  # the signature keeps this many DCT frequencies along each side
IN_MEMORY = 32 << 20  # bytes of sketches. More go to a temporary file


@dataclass(frozen=True)
class Sketch:
    packed: bytes  # the small picture as PNG or JPEG. Most pairs are rejected without decoding it
    shape: tuple[int, ...]  # [H, W, 3], or [H, W, 4] with transparency
    outline: np.ndarray  # [OUTLINE, OUTLINE] greys, centred and of length one
    points: np.ndarray  # [K, 2] SIFT keypoints, as shares of the width and the height
    descriptors: np.ndarray  # uint8 [K, 128]
    is_document: bool  # it has a flat background, as documents, screenshots and drawings do

    @cached_property
    def pixels(self) -> np.ndarray:
        return np.asarray(Image.open(io.BytesIO(self.packed)))


def sketch(path: Path) -> tuple[Sketch, picture_files.Header]:
    image, header = picture_files.read(path, 4 * AREA)
    pixels = _reduced(np.asarray(image), AREA)
    greys = grey(pixels)
    tiny = cv2.resize(greys.astype(np.float32), (OUTLINE,) * 2, interpolation=cv2.INTER_AREA)
    tiny -= tiny.mean()
    outline = tiny / max(float(np.linalg.norm(tiny)), 1e-3)
    is_document = _is_document(greys)
    packed = io.BytesIO()
    kind = "PNG" if is_document or image.mode == "RGBA" else "JPEG"
    Image.fromarray(pixels).save(packed, kind, quality=95, compress_level=1)
    keypoints = _keypoints(_reduced(greys, KEYPOINT_AREA))
    return Sketch(packed.getvalue(), pixels.shape, outline, *keypoints, is_document), header


def signature(outline: np.ndarray) -> np.ndarray:
    """Return 64 numbers that stay the same when a picture is turned by quarters or mirrored.

    Mirroring changes only the signs of its cosine transform, and turning also transposes it.
    """
    sizes = np.abs(cv2.dct(outline)[:FREQUENCIES, :FREQUENCIES])
    return (np.triu(sizes + sizes.T) + np.tril(np.abs(sizes - sizes.T))).ravel()


def grey(pixels: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)


def _reduced(pixels: np.ndarray, area: int) -> np.ndarray:
    height, width = pixels.shape[:2]
    scale = min(1, (area / (width * height)) ** 0.5)
    size = max(round(scale * width), 1), max(round(scale * height), 1)
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def _keypoints(greys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sift = cv2.SIFT.create(KEYPOINTS, contrastThreshold=0.005)
    keypoints, descriptors = sift.detectAndCompute(greys, None)
    if not keypoints:
        return np.zeros((0, 2), np.float32), np.zeros((0, 128), np.uint8)
    # Add 0.5 for the pixel's centre, less the 0.25 by which SIFT's upsampling shifts its points.
    points = (np.asarray(cv2.KeyPoint.convert(keypoints)) + 0.25) / greys.shape[::-1]
    return points.astype(np.float32), descriptors.astype(np.uint8)


def _is_document(greys: np.ndarray) -> bool:
    """Tell whether much of a picture is flat and the rest sharp. A photo has much faint texture."""
    contrast = cv2.morphologyEx(greys, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    flat = (contrast <= 4).mean()
    faint = ((contrast > 4) & (contrast < 16)).mean()
    return bool(flat > 0.2 and faint < flat / 5)


class Store:
    """Sketches by row, in a temporary file, so that memory stays flat. Threads may share it."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115 - see `close`
        self._places: dict[int, int] = {}
        self._lock = threading.Lock()

    def put(self, row: int, sketch: Sketch) -> None:
        with self._lock:
            self._places[row] = self._file.seek(0, io.SEEK_END)
            pickle.dump(sketch, self._file)

    def get(self, row: int) -> Sketch:
        with self._lock:
            self._file.seek(self._places[row])
            return pickle.load(self._file)

    def close(self) -> None:
        self._file.close()
