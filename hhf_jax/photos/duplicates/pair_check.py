"""Deciding from their pixels whether two pictures are the same, an edit, or different.

First their small sketches are aligned, and most tiles must correlate. That tells a copy from
another shot of the same thing. Two different invoices pass that test, since they agree nearly
everywhere. So the files are then aligned at full size, and searched for any spot that differs by
more than resampling and compression explain.
"""

from typing import Literal, NamedTuple

import cv2
import numpy as np

from hhf_jax.photos.duplicates import THRESHOLD, alignment
from hhf_jax.photos.duplicates.alignment import Overlay
from hhf_jax.photos.duplicates.picture_files import Header
from hhf_jax.photos.duplicates.sketches import Sketch, grey

TILE = 12  # pixels a side
LEAST_TILES = 6  # the fewest tiles that must hold detail. Blank and dark frames have none
TILE_PERCENTILE = 30  # this percentage of the tiles may disagree, as under a caption
MISMATCH = 0.07  # the limit on 1 − the correlation at that percentile, at the default threshold
CLEAR_FIT = 0.02  # a mismatch so low that no other placement need be tried
SHAPE_KEYPOINTS = 60  # a document with fewer keypoints is an icon, with no text
NOISE = 1.0  # the variance of a band-passed tile that is put down to compression
# Each of these is a difference between two tiles, as a share of the contrast around them.
FAINTEST_SPOT = 0.04
OBVIOUS_SPOT = 0.25
WELL_ALIGNED = 0.02


class Fit(NamedTuple):
    placement: np.ndarray
    are_documents: bool
    is_icon: bool  # an icon in another shade counts as another picture
    error: float  # the mean squared difference. The pair with the lowest is tried first


class Verdict(NamedTuple):
    """How two matching pictures are related. Verdicts sort with the closest match first."""

    is_edit: bool  # otherwise it is the same picture
    error: float


class Differences(NamedTuple):
    tiles: np.ndarray  # each tile's largest difference, as a share of the contrast around it
    noise: float  # what resampling and compression have left in the tiles that hold detail

    def spots(self, margin: float = 2) -> np.ndarray:
        """Return which tiles differ by more than the noise explains."""
        return self.tiles > min(FAINTEST_SPOT + margin * self.noise, OBVIOUS_SPOT)


def fit(first: Sketch, second: Sketch, threshold: float) -> Fit | None:
    """Return the best alignment of two sketches, or None if they show different pictures."""
    if first.shape[2] != second.shape[2]:  # only one has transparency
        return None
    tried = []
    for placement in alignment.placements(first, second):
        if alignment.is_nested(placement):
            laid = alignment.overlay(grey(first.pixels), grey(second.pixels), placement)
            tried.append((_mismatch(laid), placement, laid))
            if tried[-1][0] < CLEAR_FIT:
                break
    if not tried:
        return None
    mismatch, placement, laid = min(tried, key=lambda trial: trial[0])
    if mismatch > MISMATCH * (threshold / THRESHOLD) ** 2 + 1e-4:
        return None
    are_documents = first.is_document and second.is_document
    if are_documents and _differences(laid).spots(margin=4).any():
        return None
    is_icon = are_documents and min(len(first.points), len(second.points)) < SHAPE_KEYPOINTS
    return Fit(placement, are_documents, is_icon, _error(laid))


def may_be_copies(first: Header, second: Header) -> bool:
    """Tell whether comparing pixels is worthwhile. Different capture times mean two photos."""
    shorter, longer = sorted((first.taken, second.taken), key=len)
    is_one_shot = shorter == longer or (not shorter[20:] and longer.startswith(shorter))
    return first.is_one_8bit_frame and second.is_one_8bit_frame and is_one_shot


def verdict(first: np.ndarray, second: np.ndarray, fit: Fit) -> Verdict | None:
    """Compare two full-size pictures whose sketches fit. Return None if they are different."""
    placement = fit.placement
    laid = alignment.overlay(first, second, placement)
    found = _differences(greys := _greys(laid))
    if found.noise > WELL_ALIGNED and found.spots().any():
        placement = alignment.refined(first, second, placement)
        laid = alignment.overlay(first, second, placement)
        found = _differences(greys := _greys(laid))
    if (spots := found.spots()).any() and fit.are_documents:
        return None
    colours = _colours(laid)
    if (colours == "other" and fit.are_documents) or (colours != "same" and fit.is_icon):
        return None
    if _differs_in_transparency(laid):
        return None
    # Brightening burns out highlights, which leaves faint spots.
    changes = spots if colours == "same" else found.tiles > 1.4 * OBVIOUS_SPOT
    if changes.any() and _both_have_text(greys, changes):
        return None
    is_whole = alignment.off_frame(placement) * max(laid.inside.shape) < 1.5
    is_same = is_whole and colours == "same" and _is_in_proportion(first, second, placement)
    return Verdict(not is_same or bool(spots.any()), _error(greys))


def _greys(laid: Overlay) -> Overlay:
    return Overlay(grey(laid.first), grey(laid.second), laid.inside)


def _error(greys: Overlay) -> float:
    """Return the mean square of the differences."""
    return cv2.norm(greys.first, greys.second, cv2.NORM_L2SQR, greys.inside) / greys.inside.size


def _mismatch(greys: Overlay) -> float:
    """Return 1 − the correlation that most tiles reach, after a band-pass filter.

    The filter keeps the frequencies that survive edits.
    """
    if min(greys.inside.shape) < TILE:
        return np.inf
    x, y = (_blurred(each, 1.2) - _blurred(each, 4) for each in greys[:2])
    xx, yy, xy = (_tile_means(product) for product in (x * x, y * y, x * y))
    judged = (np.maximum(xx, yy) > 2 * NOISE) & (_tile_means(greys.inside.astype("f4")) > 0.99)
    if judged.sum() < LEAST_TILES:
        return np.inf
    correlations = (xy + NOISE) / np.sqrt((xx + NOISE) * (yy + NOISE))
    return 1 - float(np.percentile(correlations[judged], TILE_PERCENTILE))


def _differences(greys: Overlay) -> Differences:
    """Compare tile by tile. Brightness or contrast that changes everywhere makes no difference."""
    x, y = (cv2.GaussianBlur(each, (5, 5), 1) for each in greys[:2])
    ranges = [_tile_ranges(each) for each in (x, y)]
    detailed = np.minimum(*ranges) > 16
    gain = float(np.median(ranges[0][detailed] / ranges[1][detailed])) if detailed.any() else 1.0
    change = cv2.addWeighted(x, gain**-0.5, y, -(gain**0.5), 0, dtype=cv2.CV_16S)
    change = cv2.convertScaleAbs(change - cv2.blur(change, (2 * TILE + 1,) * 2))
    # The border is ignored, because resampling drew on different pixels there in each picture.
    change = change * cv2.erode(greys.inside, np.ones((5, 5), np.uint8), borderValue=(0,))
    contrasts = cv2.dilate(np.maximum(*ranges), np.ones((3, 3), np.uint8))
    tiles = _tile_maxima(change) / (contrasts + 40)
    return Differences(tiles, float(np.percentile(tiles[contrasts >= contrasts.max() / 3], 75)))


def _both_have_text(greys: Overlay, spots: np.ndarray) -> bool:
    """Tell whether both pictures have lettering where they differ, as two memes do.

    A caption that was added to a copy appears in only one of the two.
    """
    rows, columns = (places[:: -(-len(places) // 200)] for places in np.nonzero(spots))
    shares = []
    for each in greys[:2]:
        padded = np.pad(each, (TILE // 2, 2 * TILE), "edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * TILE,) * 2)
        around = windows[TILE * rows, TILE * columns].reshape(len(rows), -1)
        darkest, middle, lightest = np.percentile(around, [1, 50, 99], axis=1)
        contrast = lightest - darkest
        is_on_ground = np.minimum(middle - darkest, lightest - middle) < contrast / 12
        shares.append(np.mean((contrast > 80) & is_on_ground | (contrast > 130) & (lightest > 220)))
    return bool(min(shares) > 0.35)


def _colours(laid: Overlay) -> Literal["same", "toned", "other"]:
    """Compare the colours. "toned" is lighter, darker, stronger or paler, in the same hues."""
    inside = _coarse(255 * laid.inside) == 255
    x, y = (cv2.cvtColor(_coarse(each), cv2.COLOR_RGB2YCrCb).astype("f4") for each in laid[:2])
    chromas = [(each[..., 1] - 128 + 1j * (each[..., 2] - 128)) * inside for each in (x, y)]
    strengths = np.abs(chromas)
    turned = np.abs(np.angle(chromas[0] * chromas[1].conj())) > 0.4
    if (turned & (strengths.min(0) > 25)).any():
        return "other"
    lighter = np.abs(_blurred((x - y)[..., 0] * inside, 2))
    tinted = np.abs(chromas[0] - chromas[1])
    around = cv2.dilate(strengths.max(0), np.ones((3, 3), np.uint8))
    means = strengths.mean((1, 2))
    is_same = (
        lighter.mean() < 2.5
        and lighter.max() < 12
        and tinted.mean() < 4
        and (tinted < 14 + around / 3).all()
        and np.ptp(means) < 1 + means.max() / 10
    )
    return "same" if is_same else "toned"


def _differs_in_transparency(laid: Overlay) -> bool:
    if laid.first.shape[2] == laid.second.shape[2] == 3:
        return False
    if laid.first.shape != laid.second.shape:
        return True
    alphas = (_blurred(each[..., 3] * laid.inside, 2) for each in laid[:2])
    change = cv2.absdiff(*alphas)
    return bool(change.max() > 24 or change.mean() > 2)


def _is_in_proportion(first: np.ndarray, second: np.ndarray, placement: np.ndarray) -> bool:
    """Tell whether neither is stretched by more than the rounding of its sides explains."""
    sides = np.array(second.shape[1::-1])
    scales = first.shape[1::-1] @ np.abs(placement[:2, :2]).round() / sides
    return bool(scales.max() / scales.min() < 1.01 + 1 / min(*first.shape[:2], *sides))


def _blurred(greys: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(greys.astype(np.float32), (0, 0), sigma)


def _coarse(pixels: np.ndarray) -> np.ndarray:
    """Reduce a picture to the scale at which a JPEG still keeps its colours."""
    return cv2.blur(cv2.resize(pixels, None, None, 0.25, 0.25, cv2.INTER_AREA), (3, 3))


def _tile_means(values: np.ndarray) -> np.ndarray:
    size = values.shape[1] // TILE, values.shape[0] // TILE
    return cv2.resize(values, size, interpolation=cv2.INTER_AREA)


def _tile_ranges(greys: np.ndarray) -> np.ndarray:
    return _tile_maxima(greys).astype(np.float32) + _tile_maxima(~greys) - 255


def _tile_maxima(values: np.ndarray) -> np.ndarray:
    return cv2.dilate(values, np.ones((TILE, TILE), np.uint8), anchor=(0, 0))[::TILE, ::TILE]
