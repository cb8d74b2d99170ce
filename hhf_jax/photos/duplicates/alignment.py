"""Aligning one picture with another.

A placement is a 3×3 affine matrix that maps a point of the second picture to the first. Coordinates
are fractions of each picture's width and height, so a placement holds at any resolution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from hhf_jax.photos.duplicates.sketches import Sketch, grey

LIKE_OUTLINES = 0.8  # two whole frames are aligned only if their outlines correlate above this
RATIO = 0.8  # Lowe's ratio test: the distance to a keypoint's best match over that to its second
LEAST_MATCHES = 5
LEAST_SHARE = 0.15  # a crop must keep at least this share of the picture's area
MIRROR = np.array([[-1.0, 0, 1], [0, 1, 0], [0, 0, 1]])
QUARTER_TURN = np.array([[0.0, 1, 0], [-1, 0, 1], [0, 0, 1]])
TURNS = [np.linalg.matrix_power(QUARTER_TURN, turns) for turns in range(4)]
WHOLE_FRAMES = [*TURNS, *(turn @ MIRROR for turn in TURNS)]
# A SIFT descriptor is 4 × 4 cells of 8 directions. A mirror reverses the rows and the directions.
MIRRORED = np.arange(128).reshape(4, 4, 8)[::-1, :, -np.arange(8)].ravel()
CORNERS = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]])
MIDDLES = np.array([[0.5, 0.5, 0, 1], [0, 1, 0.5, 0.5], [1, 1, 1, 1]])  # of the four sides


class Overlay(NamedTuple):
    """Two aligned pictures, cropped to the smaller field of view, at the lower resolution."""

    first: np.ndarray
    second: np.ndarray
    inside: np.ndarray  # uint8 [H, W]: 1 where both have pixels


def placements(first: Sketch, second: Sketch) -> Iterator[np.ndarray]:
    """Yield the placements under which two pictures may match, the cheapest to find first."""
    outlines = (second.outline, second.outline[:, ::-1])
    turned = np.stack([np.rot90(outline, turns) for outline in outlines for turns in range(4)])
    likeness = (turned * first.outline).sum((1, 2))
    for way in np.argsort(-likeness, kind="stable")[:2]:  # a symmetric picture fits two ways
        if likeness[way] > max(LIKE_OUTLINES, likeness.max() - 0.02):
            yield WHOLE_FRAMES[way]
    for is_mirrored in (False, True):
        found = _by_keypoints(first, second, is_mirrored)
        if found is not None and is_nested(found, slack=0.02):
            yield refined(first.pixels, second.pixels, found)


def _by_keypoints(first: Sketch, second: Sketch, is_mirrored: bool) -> np.ndarray | None:
    if min(len(first.points), len(second.points)) < LEAST_MATCHES:
        return None
    descriptors = second.descriptors[:, MIRRORED] if is_mirrored else second.descriptors
    mine, theirs = _matches(descriptors, first.descriptors)
    source = _to_pixels(second.shape) @ (MIRROR if is_mirrored else np.eye(3))
    target = _to_pixels(first.shape)
    moved = _transform(source, second.points[mine]), _transform(target, first.points[theirs])
    similarity = _fit_similarity(*moved, tolerance=2)
    return None if similarity is None else np.linalg.inv(target) @ similarity @ source


def _matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of descriptors that are mutual nearest neighbours and pass the ratio test."""
    # Every descriptor has the norm 512. NumPy would start threads for this product, and be slower.
    factors = left.astype(np.float32), right.T.astype(np.float32, order="C")
    squares = 2 * 512**2 + cv2.gemm(*factors, -2, np.empty(0), 0)
    rows = np.arange(len(left))
    nearest = squares.argmin(1)
    least = squares[rows, nearest]
    is_mutual = squares.argmin(0)[nearest] == rows
    squares[rows, nearest] = np.inf
    is_clear = is_mutual & (least < RATIO**2 * squares.min(1))
    return rows[is_clear], nearest[is_clear]


def refined(first: np.ndarray, second: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """Correct a placement to a fraction of a pixel, by the optical flow that remains under it."""
    laid = overlay(grey(first), grey(second), placement)
    height, width = laid.inside.shape
    grid = np.mgrid[0.06:0.94:8j, 0.06:0.94:8j].reshape(2, -1).T * (width, height)
    points = grid.astype(np.float32)
    edges = (_edges(laid.first), _edges(laid.second))
    until = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.02
    ends, is_found, _ = cv2.calcOpticalFlowPyrLK(
        *edges, points, points.copy(), winSize=(17, 17), maxLevel=1, criteria=until
    )
    found = is_found.ravel() > 0
    step = _fit_similarity(ends[found], points[found], tolerance=0.5)
    if step is None:
        return placement
    frame = _to_pixels(laid.inside.shape)
    step = np.linalg.inv(frame) @ step @ frame
    return placement @ step if _is_second_inside(placement) else step @ placement


def _edges(greys: np.ndarray) -> np.ndarray:
    """Remove the local brightness, which optical flow would take for movement."""
    return cv2.addWeighted(greys, 1, cv2.blur(greys, (9, 9)), -1, 128)


def _fit_similarity(source: np.ndarray, target: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Fit a rotation, scale and shift to pairs of points by RANSAC. None means too few agree."""
    if len(source) < LEAST_MATCHES:
        return None
    matrix, agree = cv2.estimateAffinePartial2D(
        source, target, ransacReprojThreshold=tolerance, maxIters=300
    )
    if matrix is None or agree.sum() < LEAST_MATCHES or not np.linalg.det(matrix[:, :2]) > 0.01:
        return None
    return np.vstack([matrix, [0, 0, 1]])


def is_nested(placement: np.ndarray, slack: float = 0.004) -> bool:
    """Tell whether one picture lies within the other, as a crop does and a second shot does not.

    The test uses the midpoints of the sides, as straightening turns the corners out of the frame.
    """
    inward = placement if _is_second_inside(placement) else np.linalg.inv(placement)
    share = abs(np.linalg.det(inward))
    overhang = np.abs((inward @ MIDDLES)[:2] - 0.5).max() - 0.5
    return bool(share >= LEAST_SHARE and overhang <= slack + 0.1 * (1 - share))


def off_frame(placement: np.ndarray) -> float:
    """Return how far the two frames' corners lie apart, as a share of a side."""
    return min(float(np.abs((placement - whole) @ CORNERS).max()) for whole in WHOLE_FRAMES)


def overlay(first: np.ndarray, second: np.ndarray, placement: np.ndarray) -> Overlay:
    if _is_second_inside(placement):
        outer, inner, inside = _resampled(first, second, placement)
        return Overlay(outer, inner, inside)
    outer, inner, inside = _resampled(second, first, np.linalg.inv(placement))
    return Overlay(inner, outer, inside)


def _resampled(
    outer: np.ndarray, inner: np.ndarray, inward: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def stretch() -> np.ndarray:
        return _to_pixels(outer.shape) @ inward @ np.linalg.inv(_to_pixels(inner.shape))

    inner = _shrunk(inner, np.linalg.norm(stretch()[:2, :2], axis=0))
    outer = _shrunk(outer, 1 / np.linalg.norm(stretch()[:2, :2], axis=1))
    matrix = stretch()[:2]
    size = inner.shape[1::-1]
    if outer.shape == inner.shape and np.allclose(matrix, np.eye(3)[:2]):
        return outer, inner, np.ones(inner.shape[:2], np.uint8)
    ones = np.ones(outer.shape[:2], np.uint8)
    back = cv2.WARP_INVERSE_MAP
    inside = cv2.warpAffine(ones, matrix, size, flags=back | cv2.INTER_NEAREST)
    linear = back | cv2.INTER_LINEAR
    edge = cv2.BORDER_REPLICATE
    return cv2.warpAffine(outer, matrix, size, flags=linear, borderMode=edge), inner, inside


def _shrunk(pixels: np.ndarray, scales: np.ndarray) -> np.ndarray:
    size = np.round(scales.clip(max=1) * pixels.shape[1::-1]).clip(1).astype(int).tolist()
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def _is_second_inside(placement: np.ndarray) -> bool:
    return bool(abs(np.linalg.det(placement)) <= 1)


def _to_pixels(shape: tuple[int, ...]) -> np.ndarray:
    """Return the matrix from fractional to OpenCV's coordinates, where 0 is a pixel's centre."""
    height, width = shape[:2]
    return np.array([[width, 0, -0.5], [0, height, -0.5], [0, 0, 1]])


def _transform(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ matrix[:2, :2].T + matrix[:2, 2]
