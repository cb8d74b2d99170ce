"""Writing a grid's table, and its page with the plots for each code length."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hhf_jax.codes import bounds
from hhf_jax.errors import InputError
from hhf_jax.report import figures, page
from hhf_jax.report.grid_table import scores_of
from hhf_jax.report.table import Table
from hhf_jax.runs.grid import Cell

# How each of the files that a grid writes begins.
OUR_FILES = {
    "table.md": rb"\| Loss \| \d+ bits",
    "table.csv": rb"\xef\xbb\xbfLoss,\d+ bits",
    "table.tex": rb"\\begin\{table\*\}\s+\\centering\s+\\caption\{(mAP@|The share|Every run)",
    "report.html": rb'.*<meta name="generator" content="hhf_jax">',
}
# The arrays along the two axes of each kind of curve, and the function that draws it.
CURVES = {
    "precision_recall": ("recall", "precision", figures.mean_precision_recall),
    "precision_at_n": ("cutoffs", "precision_at", figures.mean_precision_at),
}
SYMBOLS = {"zeta": "ζ", "delta": "δ", "alpha": "α", "beta": "β"}
Plot = dict[str, str]


def require_replaceable(folder: Path) -> None:
    """Refuse a folder in which a grid's results would replace somebody's own files."""
    for name, mark in OUR_FILES.items():
        if (path := folder / name).exists():
            with path.open("rb") as file:
                if not re.match(mark, file.read(512), re.DOTALL):
                    raise InputError(
                        f"{path} is not from a grid. Move it, or choose another --out."
                    )


def write(cells: Sequence[Cell], table: Table, folder: Path) -> None:
    table.save(folder / "table", (".md", ".csv", ".tex"))
    lengths = dict.fromkeys(cell.bits for cell in cells)
    by_length = [[cell for cell in cells if cell.bits == bits] for bits in lengths]
    plots = folder / "report_plots"
    sections = [
        (
            "The sweep",
            "Each point is the mean over the seeds, with their standard deviation.",
            [plot for same in by_length for plot in _sweep(same, plots)],
        ),
        (
            "Precision and recall",
            "Each point is a Hamming radius, averaged over the seeds.",
            [plot for same in by_length for plot in _curves("precision_recall", same, plots)],
        ),
        (
            "Precision in the top N",
            "It is averaged over the seeds, and over all orders of ties.",
            [plot for same in by_length for plot in _curves("precision_at_n", same, plots)],
        ),
    ]
    failed = [cell for cell in cells if cell.failure]
    content = {"table": table, "sections": sections, "failed": failed}
    page.render("comparison.html", folder / "report.html", **content)


def _curves(kind: str, cells: Sequence[Cell], folder: Path) -> list[Plot]:
    """Return the plot of this kind for cells of one length, if any of them has such a curve."""
    x, y, draw = CURVES[kind]
    curves = {cell.name: mean_curve(cell, x, y) for cell in cells}
    if not any(curve.size for curve in curves.values()):
        return []
    bits = cells[0].bits
    size = (5.6, 3.4 + len(curves) / 11)
    title = f"{bits} bits"
    return [page.plot(folder, f"{kind}_{bits}", draw, title, curves, title, size=size)]


def mean_curve(cell: Cell, x: str, y: str) -> np.ndarray:
    """Return the mean over the seeds of two arrays, at the points where `x` is never 0."""
    details = [result.details() for result in cell.results]
    if cell.failure or x not in details[0]:
        return np.zeros((2, 0))
    curves = np.array([[arrays[x], arrays[y]] for arrays in details])
    return curves.mean(0)[:, (curves[:, 0] > 0).all(0)]


def _sweep(cells: Sequence[Cell], folder: Path) -> list[Plot]:
    """Return the plot of the score against a varied setting, for cells of one length."""
    scored = [cell for cell in cells if scores_of(cell)]
    if not (varied := [cell for cell in scored if cell.varied]):
        return []
    series: dict[str, figures.Series] = {}
    for cell in scored:
        name = cell.varied.series if cell.varied else cell.name
        line = series.setdefault(name, figures.Series(name, [], []))
        line.scores.append(scores_of(cell))
        if cell.varied:
            line.values.append(cell.varied.value)
    first = varied[0]
    result = first.results[0]
    assert first.varied is not None and result.run is not None
    setting = first.varied.setting
    marked = None
    if setting == "zeta":
        marked = bounds.zeta(result.run.config.loss_bits, result.run.facts.num_classes)
    labels = {
        "xlabel": SYMBOLS.get(setting, setting),
        "ylabel": "neighbours kept" if result.scores["map"] is None else "mAP",
        "title": f"{first.bits} bits",
    }
    data = list(series.values()), labels, marked
    name = f"sweep_{setting}_{first.bits}"
    return [page.plot(folder, name, figures.sweep, labels["title"], *data, size=(5, 3.8))]
