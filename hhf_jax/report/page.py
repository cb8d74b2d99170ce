"""One self-contained HTML page on one run or several, with its plots beside it as files."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import hhf_jax
from hhf_jax.config import methods
from hhf_jax.config.settings import PARTS, Scoring
from hhf_jax.data import sources
from hhf_jax.errors import InputError
from hhf_jax.evaluation import code_files
from hhf_jax.evaluation.scores import crowding_remark
from hhf_jax.models import hub
from hhf_jax.report import figures
from hhf_jax.runs.results import Result
from hhf_jax.runs.run import Run
from hhf_jax.system import storage

MAX_RUNS = 40
MAX_CLASSES = 1000
CURVES = {
    "accuracy": "training accuracy",
    "loss": "training loss",
    "quantization_loss": "quantisation term",
    "bit_bias": "bit bias",
    "validation_map": "validation mAP",
    "map": "mAP",
}
RANKING_PLOTS = {
    "precision_recall": (figures.precision_recall, "Precision and recall at each Hamming radius."),
    "precision_at_n": (figures.precision_at, "Precision in the top N, averaged over ties."),
}
CODE_PLOTS = {
    "tsne": (figures.embedding, "t-SNE of the queries' real-valued codes, for up to ten classes."),
    "distances": (
        figures.distances,
        "Distances from the queries to the database. The line marks the run's ζ, the cosine near "
        "which HHF stops pushing two classes apart. Unless the recipe sets another, ζ comes from "
        "the minimum distance of the best linear code of this length.",
    ),
    "bit_balance": (
        figures.bit_balance,
        "The share of the database that has each bit set. A bit tells the most when it is at 0.5.",
    ),
}


def write(folders: Sequence[Path], path: Path) -> Path:
    """Write the page to `path`, and its plots as PDF and SVG to a folder named after it."""
    if len(folders) > MAX_RUNS:
        raise InputError(f"A report compares at most {MAX_RUNS} runs, not {len(folders)}.")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {path} must end in .html.")
    if path.exists() and not _is_report(path):
        raise InputError(f"{path} exists, and is no earlier report. Give another --out.")
    results = _results(folders)
    drawn = partial(plot, path.with_name(f"{path.stem}_plots"))
    curves = [key for key in CURVES if any(key in e for s in results for e in s.log)]
    labelled = [result for result in results if "precision" in result.details()]
    content = {
        "ranking": [drawn(name, *how, labelled) for name, how in RANKING_PLOTS.items() if labelled],
        "training": [
            drawn(key, figures.training_curve, CURVES[key], results, key, CURVES[key])
            for key in curves
        ],
        "sections": [
            {
                "result": result,
                "plots": [
                    drawn(f"{name}_{number}", *how, result)
                    for name, how in CODE_PLOTS.items()
                    if name != "distances" or "within" in result.details()
                ],
                "remark": crowding_remark(result.scores),
                "classes": _classes(result.details()),
                "examples": _examples(result.details()),
                "is_ranked_by_code": "ranked_rows" in result.details(),
                "settings": _settings(result.run) if result.run else {},
            }
            for number, result in enumerate(results, 1)
        ],
    }
    protocols = list(
        dict.fromkeys(
            (s.scores["protocol"], s.scores["top_n"], s.scores["denominator"]) for s in results
        )
    )
    render("page.html", path, results=results, protocols=protocols, **content)
    return path


def render(template: str, path: Path, **content: Any) -> None:
    loader = jinja2.PackageLoader("hhf_jax.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.globals |= {"label": methods.label, "version": hhf_jax.__version__}
    storage.write_text(path, environment.get_template(template).render(**content))


def _is_report(path: Path) -> bool:
    """Tell whether a page is ours. A run's own report is, whichever release wrote it."""
    if path.name == "report.html" and path.with_name("split.npz").exists():
        return True
    with path.open("rb") as file:
        return b'<meta name="generator" content="hhf_jax">' in file.read(512)


def _results(places: Sequence[Path]) -> list[Result]:
    """Open runs and files of codes, and name each by its path within the folder that they share."""
    paths = [os.path.abspath(place) for place in places]
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    results = []
    for place, path in zip(places, paths, strict=True):
        name = os.path.relpath(path, shared)
        if code_files.is_code_file(place) and not place.is_dir():
            result = Result.of_codes(place, code_files.read(place), Scoring())
        else:
            result = Result.of_run(name, Run.open(place))
        results.append(replace(result, name=name, details=cache(result.details)))
    return results


def plot(
    folder: Path,
    name: str,
    draw: Callable[..., None],
    caption: str,
    *data: Any,
    size: Any = (4, 2.9),
) -> dict[str, str]:
    """Draw `data`, save the plot as PDF and SVG, and return it for a page."""
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the page does not use Matplotlib's font
        figure = Figure(size, layout="constrained")
        draw(figure.subplots(), *data)
        for kind in ("svg", "pdf"):
            with storage.replacing(folder / f"{name}.{kind}") as file:
                figure.savefig(file, format=kind)
            figure.set_layout_engine(None)  # laying it out again would take as long as drawing it
    return {"uri": _uri("image/svg+xml", (folder / f"{name}.svg").read_bytes()), "caption": caption}


def _uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _examples(details: dict[str, np.ndarray]) -> list[list[dict[str, Any]]]:
    """Return a row of tiles for each query: its own tile, and then those of its results."""

    def tile(row: int, column: int) -> dict[str, Any]:
        shown: dict[str, Any] = {"label": details["example_classes"][row, column]}
        if column:
            shown["distance"] = details["example_distances"][row, column - 1]
            shown["wrong"] = not details["example_right"][row, column - 1]
        if "example_images" in details:
            file = io.BytesIO()
            Image.fromarray(details["example_images"][row, column]).save(file, "JPEG", quality=88)
            shown["uri"] = _uri("image/jpeg", file.getvalue())
        return shown

    rows, columns = details["example_classes"].shape
    return [[tile(row, column) for column in range(columns)] for row in range(rows)]


def _classes(details: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Return each class's score, the worst first, if the run has them."""
    columns = {key: details.get(f"class_{key}", np.zeros(0)) for key in ("names", "queries", "map")}
    order = np.argsort(columns["map"], kind="stable")[:MAX_CLASSES]
    return [{key: column[row] for key, column in columns.items()} for row in order]


def _settings(run: Run) -> dict[str, Any]:
    """Return the run's settings without local paths, because reports get shared."""
    values: dict[str, Any] = run.used_settings() | {
        "dataset": sources.short_name(run.config.dataset)
    }
    del values["data_dir"]
    values |= {name: Path(values[name]).name for name in PARTS if values[name]}
    values["loss"] = methods.label(values["loss"])
    if not (weights := run.config.weights).startswith(hub.PREFIX):
        values["weights"] = Path(weights).name
    if values["centers"] == "learned" and not values["proxy_learning_rate"]:
        values["centers"] = "fixed"
    values |= values.pop("loss_options") | {"zeta": round(run.facts.zeta, 4)}
    return {name: value for name, value in values.items() if value is not None}
