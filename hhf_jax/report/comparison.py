"""A grid's table of means over seeds, and its page with a plot for each code length."""

import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config import methods
from hhf_jax.errors import InputError
from hhf_jax.report import figures, page
from hhf_jax.report.table import Table, spread
from hhf_jax.runs.grid import Cell
from hhf_jax.system import storage

DIVISORS = {
    "retrieved": "the number of relevant items in the top N",
    "relevant": "the number of relevant items in the database",
    "capped": "the number of relevant items in the database, or N if that is less",
}

# How each of the files that a grid writes begins.
OUR_FILES = {
    "table.md": rb"\| Loss \| \d+ bits",
    "table.csv": rb"\xef\xbb\xbfLoss,\d+ bits",
    "table.tex": rb"\\begin\{table\*\}\s+\\centering\s+\\caption\{(mAP@|The share|Every run)",
    "report.html": rb'.*<meta name="generator" content="hhf_jax">',
}


def tabulated(cells: Sequence[Cell]) -> Table:
    names, lengths = (list(dict.fromkeys(getattr(x, a) for x in cells)) for a in ("name", "bits"))
    values = {(x.name, x.bits): _values(x) for x in cells if not x.failure}
    rows = [
        [methods.label(name)]
        + [spread(values[name, bits]) if (name, bits) in values else "failed" for bits in lengths]
        for name in names
    ]
    best = [
        (names.index(name), 1 + lengths.index(bits))
        for (name, bits), own in values.items()
        if all(_leads(own, x) for cell, x in values.items() if cell[1] == bits and cell[0] != name)
    ]
    header = ["Loss", *(f"{bits} bits" for bits in lengths)]
    held_out = {(x.name, x.bits): _held_out(x) for x in cells}
    if any(held_out.values()):
        header += [f"Held out, {bits} bits" for bits in lengths]
        for name, row in zip(names, rows, strict=True):
            row += [spread(x) if (x := held_out[name, bits]) else "–" for bits in lengths]
    if any(len(cell.choices) > 1 for cell in cells):
        header += ["Trials", "Chosen"]
        for name, row in zip(names, rows, strict=True):
            own = [cell for cell in cells if cell.name == name]
            chosen = (", ".join(f"{k} {x}" for k, x in cell.chosen.items()) or "–" for cell in own)
            row += [str(len(own[0].choices)), "; ".join(chosen)]
    return Table(_caption(cells), header, rows, best)


def _leads(scores: list[float], others: list[float]) -> bool:
    """Return whether a mean is ahead, as the table rounds it, and by more than either deviation."""
    lead = round(statistics.mean(scores), 3) - round(statistics.mean(others), 3)
    return lead > max((statistics.stdev(x) for x in (scores, others) if len(x) > 1), default=0)


def _values(cell: Cell) -> list[float]:
    scores = [run.metrics() for run in cell.runs]
    return [x["neighbours_kept"] if x["map"] is None else x["map_tie_aware"] for x in scores]


def _held_out(cell: Cell) -> list[float]:
    """Return each seed's held-out mAP, or nothing unless all the seeds have one."""
    scores: list[Any] = [run.metrics().get("map_held_out") for run in cell.runs]
    return [] if cell.failure or None in scores else scores


def _caption(cells: Sequence[Cell]) -> str:
    if not (runs := max((cell.runs for cell in cells), key=len)):
        return "Every run failed."
    scores = runs[0].metrics()
    config = runs[0].config
    measure = (
        "The share of each query's ten nearest items that its code keeps in the top ten"
        if scores["map"] is None
        else f"mAP@{scores['top_n']}, with AP divided by {DIVISORS[config.denominator]}, and "
        "averaged over all orders of ties"
    )
    seeds = f"Mean ± standard deviation of {len(runs)} seeds" if len(runs) > 1 else "One seed"
    sentences = [
        f"{measure}.",
        f"Protocol: {scores['protocol']}, with {scores['queries']:,} queries in "
        f"{scores['database']:,} items.",
        f"{seeds}, at the last epoch.",
        "A length's best mAP is marked if its lead exceeds the deviations.",
        f"Model: {_models(cells)}.",
    ]
    if any(map(_held_out, cells)):
        sentences.append(
            "Held out, each query searches the other queries, which no run trained on."
        )
    if any(len(cell.choices) > 1 for cell in cells):
        sentences.append("Settings were chosen on validation queries, for each loss and length.")
    return " ".join(sentences)


def _models(cells: Sequence[Cell]) -> str:
    """Name the model, or where the rows differ, each row's."""
    models = {x.name: x.runs[0].config.describe_model() for x in cells if x.runs}
    if len(shared := set(models.values())) == 1:
        return shared.pop()
    return "; ".join(f"{model} for {name}" for name, model in models.items())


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
    plots = []
    for bits in dict.fromkeys(cell.bits for cell in cells):
        curves = {cell.name: _mean_curve(cell) for cell in cells if cell.bits == bits}
        if any(curve.size for curve in curves.values()):
            name = f"precision_recall_{bits}"
            size = (5, 3.4 + len(curves) / 11)
            how = figures.mean_precision_recall, f"{bits} bits", curves, f"{bits} bits"
            plots.append(page.plot(folder / "report_plots", name, *how, size=size))
    failures = [cell for cell in cells if cell.failure]
    page.render(
        "comparison.html", folder / "report.html", table=table, plots=plots, failed=failures
    )


def _mean_curve(cell: Cell) -> np.ndarray:
    """Return the mean recall and precision [2, radii], where every seed finds something."""
    details = [storage.read_arrays(run.folder / "details.npz") for run in cell.runs]
    if cell.failure or "recall" not in details[0]:
        return np.zeros((2, 0))
    curves = np.array([[x["recall"], x["precision"]] for x in details])
    return curves.mean(0)[:, (curves[:, 0] > 0).all(0)]
