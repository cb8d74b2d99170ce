"""The report's plots. Each function draws on the axes that it is given."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from hhf_jax.codes import bounds
from hhf_jax.runs.run import Run
from hhf_jax.system.progress import printable

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":", "-."])
    * cycler(color=colormaps["tab10"](range(10))),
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


@dataclass(frozen=True)
class Subject:
    """A finished run, with all that a report shows of it."""

    name: str
    run: Run
    scores: dict[str, Any]
    log: list[dict[str, Any]]
    details: dict[str, np.ndarray]


def training_curve(axes: Axes, subjects: Sequence[Subject], key: str, label: str) -> None:
    for subject in subjects:
        entries = [entry for entry in subject.log if key in entry]
        marker = "o" if len(entries) < 6 else None
        axes.plot([e["epoch"] for e in entries], [e[key] for e in entries], marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="epoch", ylabel=label, ylim=(min(axes.dataLim.y0 * 1.05, 0), None))
    _name_lines(axes, subjects)


def precision_recall(axes: Axes, subjects: Sequence[Subject]) -> None:
    for subject in subjects:
        precision = subject.details["precision"]
        recall = subject.details["recall"]
        axes.plot(recall[recall > 0], precision[recall > 0], marker="o", markersize=2.5)
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1.02), ylim=(0, 1.02))
    _name_lines(axes, subjects)


def mean_precision_recall(axes: Axes, curves: dict[str, np.ndarray], title: str) -> None:
    """Draw each loss's recall and precision. One that failed has none, but keeps its colour."""
    for curve, marker in zip(curves.values(), cycle("osD^vPX*"), strict=False):
        axes.plot(*curve, marker=marker, markersize=3.5, linewidth=1.1)
    axes.set(xlabel="recall", ylabel="precision", title=title)
    names = [printable(name)[:32] + " (failed)" * (not x.size) for name, x in curves.items()]
    axes.figure.legend(axes.lines, names, loc="outside lower center", ncols=2)


def precision_at(axes: Axes, subjects: Sequence[Subject]) -> None:
    for subject in subjects:
        axes.plot(subject.details["cutoffs"], subject.details["precision_at"])
    axes.set(xlabel="N", ylabel="precision@N", xscale="log", ylim=(0, 1.02))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    _name_lines(axes, subjects)


def embedding(axes: Axes, subject: Subject) -> None:
    from sklearn.manifold import TSNE

    codes = subject.details["sample_codes"]
    classes = subject.details["sample_classes"]
    points = np.column_stack([codes[:, 0], codes[:, -1]])  # if the codes are too small for t-SNE
    if len(np.unique(codes, axis=0)) > 3 and codes.shape[1] > 2:
        perplexity = min(30, (len(codes) - 1) / 3)
        points = TSNE(perplexity=perplexity, max_iter=500, random_state=0).fit_transform(codes)
    names = np.unique(classes)
    dots = [
        axes.scatter(x, y, s=9, linewidths=0) for x, y in (points[classes == n].T for n in names)
    ]
    labels = [textwrap.fill(printable(name), 20, max_lines=3) or "no label" for name in names]
    axes.legend(
        dots, labels, loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0, markerscale=2
    )
    axes.set_axis_off()


def distances(axes: Axes, subject: Subject) -> None:
    config = subject.run.config
    facts = subject.run.facts
    bits = config.bits
    # A wide code's ζ says nothing of the short code, whose own limit is marked instead.
    zeta = bounds.zeta(bits, facts.num_classes) if config.wide_bits else facts.zeta
    for key, label in (("within", "within classes"), ("between", "between classes")):
        counts = subject.details[key]
        axes.bar(np.arange(bits + 1), counts / max(counts.sum(), 1), 0.9, alpha=0.65, label=label)
    axes.axvline(
        bits * (1 - zeta) / 2,
        color="black",
        linestyle="--",
        linewidth=1,
        label=f"cosine ζ = {zeta:.3g}",
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Hamming distance", ylabel="share of pairs")
    axes.margins(y=0.3)
    axes.legend()


def bit_balance(axes: Axes, subject: Subject) -> None:
    shares = subject.details["bit_share"]
    axes.bar(np.arange(1, len(shares) + 1), shares, 0.8 if len(shares) <= 64 else 1, alpha=0.65)
    axes.axhline(0.5, color="black", linestyle="--", linewidth=1, label="balanced")
    axes.legend(loc="upper right")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="bit", ylabel="share of +1", ylim=(0, 1))


def _name_lines(axes: Axes, subjects: Sequence[Subject]) -> None:
    if len(subjects) > 1:
        axes.legend(axes.lines, [printable(subject.name) for subject in subjects])
