"""The paper's figures, drawn from our runs. `reproduce.py` calls each by its name."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hhf_jax import InputError, losses
from hhf_jax.api import Comparison
from hhf_jax.data import sources
from hhf_jax.report import comparison, figures
from hhf_jax.report.grid_table import scores_of
from hhf_jax.runs.results import Result
from hhf_jax.system import storage

PICTURE = 96  # pixels


def save(stem: Path, draw: Callable[..., Figure], *data: Any) -> Path:
    """Draw a figure, save it as PDF and PNG, and return the path of the second."""
    with matplotlib.rc_context(figures.STYLE):
        figure = draw(*data)
        for kind in ("pdf", "png"):
            with storage.replacing(path := stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=120)
    return path


def hinge(_: Sequence[Comparison]) -> Figure:
    """Draw Figure 3: the cost of a pair against its cosine, for 100 classes at 12 bits."""
    figure = Figure((7.5, 3), layout="constrained")
    cosine = np.linspace(-1, 1, 401)
    zeta = losses.zeta(12, 100)
    positive, negative = losses.hinge(cosine, zeta=zeta)
    for_negatives, for_positives = figure.subplots(1, 2)
    for_negatives.plot(cosine, cosine, label="without HHF")
    for_negatives.plot(cosine, losses.hinge(cosine, zeta=zeta, delta=0)[1], label="ζ alone")
    for_negatives.plot(cosine, negative, color="C3", label="with HHF, δ = 0.2")
    for_negatives.set(title=f"A negative pair, ζ = {zeta:.2f}", xlabel="cosine", ylabel="cost")
    for_positives.plot(cosine, 1 - cosine, label="without HHF")
    for_positives.plot(cosine, positive, color="C3", label="with HHF, δ = 0.2")
    for_positives.set(title="A positive pair", xlabel="cosine")
    for_negatives.legend()
    for_positives.legend()
    return figure


def curves(grids: Sequence[Comparison]) -> Figure:
    """Draw Figure 4: for each data set, a row of precision-recall and a row of precision at N."""
    lengths = list(dict.fromkeys(cell.bits for cell in grids[0].cells))
    kinds = [(grid, kind) for grid in grids for kind in comparison.CURVES.values()]
    figure = Figure((4.2 * len(lengths), 3.8 * len(kinds)), layout="constrained")
    panels = figure.subfigures(len(kinds), len(lengths), squeeze=False)
    for (grid, (x, y, draw)), row in zip(kinds, panels, strict=True):
        for bits, panel in zip(lengths, row, strict=True):
            cells = [cell for cell in grid.cells if cell.bits == bits]
            means = {cell.name: comparison.mean_curve(cell, x, y) for cell in cells}
            draw(panel.subplots(), means, f"{_first_seeds(grid)[0].scores['dataset']}, {bits} bits")
    return figure


def retrieval(grids: Sequence[Comparison]) -> Figure:
    """Draw Figure 5: each loss's top ten by its code alone, with the wrong results in red.

    The queries are those on which the losses, all together, do typically, worse and worst.
    """
    results = _first_seeds(grids[0])
    assert results[0].run is not None
    dataset = sources.load(results[0].run.config)
    if dataset.items.width:
        raise InputError("This figure shows pictures, and this data has none. Give images.")
    details = [result.details() for result in results]
    by_precision = np.argsort(sum(x["ranked_right"].sum(1) for x in details), kind="stable")
    queries = by_precision[[len(by_precision) // 2, len(by_precision) // 5, 0]]

    figure = Figure((15, 0.75 + 0.42 * len(results)), layout="constrained")
    for query, axes in zip(queries, figure.subplots(1, len(queries), sharey=True), strict=True):
        lines = [
            _framed(dataset.items.read(x["ranked_rows"][query], PICTURE), x["ranked_right"][query])
            for x in details
        ]
        axes.imshow(np.vstack(lines))
        classes = ", ".join(dataset.names_of(details[0]["ranked_rows"][query, 0]))
        axes.set(
            title=textwrap.shorten(f"Query, in blue: {classes}", 50), xticks=[], frame_on=False
        )
        middles = (np.arange(len(lines)) + 0.5) * len(lines[0])
        axes.set_yticks(middles, [result.name for result in results])
        axes.tick_params(length=0)
        axes.grid(False)
    return figure


def _framed(pictures: np.ndarray, is_right: np.ndarray) -> np.ndarray:
    """Lay a query and its results side by side, each in a frame of its colour."""
    colours = [(31, 119, 180), *((255, 255, 255) if x else (214, 39, 40) for x in is_right)]
    tiles = np.full((len(pictures), PICTURE + 20, PICTURE + 20, 3), 255, np.uint8)
    tiles[:, 2:-2, 2:-2] = np.array(colours, np.uint8)[:, None, None]
    tiles[:, 10:-10, 10:-10] = pictures
    return np.hstack(list(tiles))


def tsne(grids: Sequence[Comparison]) -> Figure:
    """Draw Figure 6: t-SNE of the same queries' codes, without HHF above and with it below."""
    results = _first_seeds(grids[0])
    columns = -(-len(results) // 2)
    figure = Figure((3.2 * columns + 1.2, 6), layout="constrained")
    panels = figure.subplots(2, columns, squeeze=False).ravel()
    for axes in panels[len(results) :]:
        axes.set_axis_off()
    for number, (result, axes) in enumerate(zip(results, panels, strict=False), 1):
        figures.embedding(axes, result)
        axes.set_title(f"{result.name}: mAP {result.scores['map']:.3f}")
        if number != columns:  # all have the same classes, in the same colours
            axes.get_legend().remove()
    scores = results[0].scores
    figure.suptitle(f"{scores['dataset']}, {scores['model']}, {scores['bits']} bits")
    return figure


def delta(grids: Sequence[Comparison], published: Sequence[list[dict[str, str]]]) -> Figure:
    """Draw Table IV: the mAP against δ, as published and as we found it."""
    figure = Figure((4.4 * len(grids), 3.6), layout="constrained")
    panels = figure.subfigures(1, len(grids), squeeze=False)[0]
    for grid, rows, panel in zip(grids, published, panels, strict=True):
        cells = [cell for cell in grid.cells if scores_of(cell)]
        ours = figures.Series(
            f"ours, on {_first_seeds(grid)[0].scores['dataset']}",
            [cell.varied.value for cell in cells if cell.varied],
            list(map(scores_of, cells)),
        )
        theirs = figures.Series(
            f"published, on {rows[0]['dataset']}",
            [float(row["delta"]) for row in rows],
            [[float(row["value"])] for row in rows],
        )
        labels = {"xlabel": "δ", "ylabel": "mAP", "title": cells[0].results[0].scores["model"]}
        figures.sweep(panel.subplots(), [ours, theirs], labels, None)
    return figure


def _first_seeds(grid: Comparison) -> list[Result]:
    """Return each row's first run, at the grid's last length."""
    bits = grid.cells[-1].bits
    results = [cell.results[0] for cell in grid.cells if cell.bits == bits and cell.results]
    if not results:
        raise InputError(f"Every run in {grid.folder} failed, so there is nothing to draw.")
    return results
