"""The report's plots. Each function draws on the axes that it is given."""

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from hhf_jax.report import tsne
from hhf_jax.runs.results import Result
from hhf_jax.system.progress import printable

MARKERS = "osD^vPX*"
COLOURS = colormaps["tab10"](range(10))
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":", "-."]) * cycler(color=COLOURS),
    "font.size": 9,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "text.parse_math": False,  # a class may be called "$5 or $10"
    "svg.fonttype": "none",  # the browser then draws the text, in any script
    "pdf.fonttype": 42,
}


def training_curve(axes: Axes, results: Sequence[Result], key: str, label: str) -> None:
    for result in results:
        entries = [entry for entry in result.log if key in entry]
        marker = "o" if len(entries) < 6 else None
        axes.plot([e["epoch"] for e in entries], [e[key] for e in entries], marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="epoch", ylabel=label, ylim=(min(axes.dataLim.y0 * 1.05, 0), None))
    _name_lines(axes, results)


def precision_recall(axes: Axes, results: Sequence[Result]) -> None:
    for result in results:
        precision = result.details()["precision"]
        recall = result.details()["recall"]
        axes.plot(recall[recall > 0], precision[recall > 0], marker="o", markersize=2.5)
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1.02), ylim=(0, 1.02))
    _name_lines(axes, results)


def mean_precision_recall(axes: Axes, curves: dict[str, np.ndarray], title: str) -> None:
    """Draw each row's recall and precision. One that failed has none, but keeps its colour."""
    for curve, marker in zip(curves.values(), cycle(MARKERS), strict=False):
        axes.plot(*curve, marker=marker, markersize=3.5, linewidth=1.1)
    axes.set(xlabel="recall", ylabel="precision", title=title)
    _name_rows(axes, curves)


def mean_precision_at(axes: Axes, curves: dict[str, np.ndarray], title: str) -> None:
    for curve in curves.values():
        axes.plot(*curve, linewidth=1.3)
    _label_precision_at(axes)
    axes.set(title=title)
    _name_rows(axes, curves)


def _name_rows(axes: Axes, curves: dict[str, np.ndarray]) -> None:
    names = [
        textwrap.shorten(printable(name), 44, placeholder="…") + ("" if x.size else " (failed)")
        for name, x in curves.items()
    ]
    axes.figure.legend(axes.lines, names, loc="outside lower center", ncols=2)


class Series(NamedTuple):
    """One loss's scores over the values of a varied setting. Each value has one for each seed."""

    name: str
    values: list[Any]  # it is empty if the loss lacks the setting, and so has one list of scores
    scores: list[list[float]]


def sweep(
    axes: Axes, series: Sequence[Series], labels: dict[str, str], marked: float | None
) -> None:
    """Draw the mean score against a setting, with its deviation. `marked` is the table's ζ."""
    values = list(dict.fromkeys(value for line in series for value in line.values))
    is_numeric = all(type(value) in (int, float) for value in values)
    places = {value: value if is_numeric else number for number, value in enumerate(values)}
    for line, marker, colour in zip(series, cycle(MARKERS), cycle(COLOURS), strict=False):
        means = np.array([np.mean(scores) for scores in line.scores])
        spreads = np.array([np.std(x, ddof=1) if len(x) > 1 else 0 for x in line.scores])
        style: dict[str, Any] = {"color": colour, "label": printable(line.name)}
        if line.values:
            x = np.array([places[value] for value in line.values])
            order = np.argsort(x)
            axes.errorbar(x[order], means[order], spreads[order], marker=marker, capsize=3, **style)
        else:
            axes.axhline(means[0], linestyle="--", linewidth=1.2, **style)
            axes.axhspan(means[0] - spreads[0], means[0] + spreads[0], color=colour, alpha=0.15)
    if not is_numeric:
        axes.set_xticks(range(len(values)), [printable(str(value)) for value in values])
    elif min(values) > 0 and max(values) > 20 * min(values):
        axes.set_xscale("log")
    if marked is not None:
        label = f"the table's ζ, {marked:.3g}"
        axes.axvline(marked, color="black", linestyle=":", linewidth=1.2, label=label)
    axes.set(**labels)
    axes.figure.legend(loc="outside lower center", ncols=2)


def precision_at(axes: Axes, results: Sequence[Result]) -> None:
    for result in results:
        axes.plot(result.details()["cutoffs"], result.details()["precision_at"])
    _label_precision_at(axes)
    _name_lines(axes, results)


def _label_precision_at(axes: Axes) -> None:
    axes.set(xlabel="N", ylabel="precision@N", xscale="log", ylim=(0, 1.02))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")


def embedding(axes: Axes, result: Result) -> None:
    codes = result.details()["sample_codes"]
    classes = result.details()["sample_classes"]
    points = np.column_stack([codes[:, 0], codes[:, -1]])  # if the codes are too small for t-SNE
    if len(np.unique(codes, axis=0)) > 3 and codes.shape[1] > 2:
        points = tsne.embedded(codes)
    names = np.unique(classes)
    dots = [
        axes.scatter(x, y, s=9, linewidths=0) for x, y in (points[classes == n].T for n in names)
    ]
    labels = [textwrap.fill(printable(name), 20, max_lines=3) or "no label" for name in names]
    axes.legend(
        dots, labels, loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0, markerscale=2
    )
    axes.set_axis_off()


def distances(axes: Axes, result: Result) -> None:
    bits = result.scores["bits"]
    for key, label in (("within", "within classes"), ("between", "between classes")):
        counts = result.details()[key]
        shares = counts / max(counts.sum(), 1)
        axes.stairs(shares, np.arange(bits + 2) - 0.5, fill=True, alpha=0.65, label=label)
    if (zeta := result.zeta) is not None:
        label = f"cosine ζ = {zeta:.3g}"
        axes.axvline(bits * (1 - zeta) / 2, color="black", linestyle="--", linewidth=1, label=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Hamming distance", ylabel="share of pairs")
    axes.margins(y=0.3)
    axes.legend()


def bit_balance(axes: Axes, result: Result) -> None:
    shares = result.details()["bit_share"]
    axes.stairs(shares, np.arange(len(shares) + 1) + 0.5, fill=True, alpha=0.65)
    axes.axhline(0.5, color="black", linestyle="--", linewidth=1, label="balanced")
    axes.legend(loc="upper right")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="bit", ylabel="share of +1", ylim=(0, 1))


def _name_lines(axes: Axes, results: Sequence[Result]) -> None:
    if len(results) > 1:
        axes.legend(axes.lines, [printable(result.name) for result in results])
