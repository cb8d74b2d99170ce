"""A grid's table of means over seeds, with a caption that says exactly what was compared."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from hhf_jax.config import methods
from hhf_jax.report.table import Table, spread
from hhf_jax.runs.grid import Cell
from hhf_jax.runs.results import Result

DIVISORS = {
    "retrieved": "the number of relevant items in the top N",
    "relevant": "the number of relevant items in the database",
    "capped": "the number of relevant items in the database, or N if that is less",
}
# The scores that a table can show beside the mAP, with their headings.
MEASURES = {
    "map_held_out": "Held out",
    "hpe": "HPE",
    "eta_global": "η global",
    "eta_local": "η local",
    "bit_bias": "Bit bias",
    "neighbours_kept": "Neighbours kept",
}
STANDARD_ERRORS = 2  # by which a mean must lead to be marked
MOST_VALUES = 6  # that the caption lists for a setting


def tabulated(cells: Sequence[Cell], also: Sequence[str] = ()) -> Table:
    """Return a row for each name and a column for each length, and then those of other scores."""
    names = list(dict.fromkeys(cell.name for cell in cells))
    lengths = list(dict.fromkeys(cell.bits for cell in cells))
    by_place = {(cell.name, cell.bits): cell for cell in cells}
    header = ["Loss"]
    rows = [[methods.label(name)] for name in names]

    def add_columns(heading: str, measure: str | None) -> None:
        for bits in lengths:
            header.append(f"{heading}{bits} bits")
            for name, row in zip(names, rows, strict=True):
                cell = by_place.get((name, bits))
                values = scores_of(cell, measure) if cell else []
                has_failed = cell is not None and cell.failure and measure is None
                row.append("failed" if has_failed else spread(values) if values else "–")

    add_columns("", None)
    for measure in dict.fromkeys(["map_held_out", *also]):
        if any(scores_of(cell, measure) for cell in cells):
            add_columns(f"{MEASURES[measure]}, ", measure)
    if any(len(cell.choices) > 1 for cell in cells):
        header += ["Trials", "Chosen"]
        for name, row in zip(names, rows, strict=True):
            own = [cell for cell in cells if cell.name == name]
            chosen = (", ".join(f"{k} {x}" for k, x in cell.chosen.items()) or "–" for cell in own)
            row += [str(len(own[0].choices)), "; ".join(chosen)]
    best = [(names.index(x.name), 1 + lengths.index(x.bits)) for x in cells if _wins(x, cells)]
    return Table(_caption(cells), header, rows, best)


def scores_of(cell: Cell, measure: str | None = None) -> list[float]:
    """Return each seed's score, or nothing unless all have it. The default is the main score."""

    def score(scores: dict[str, Any]) -> Any:
        if measure is not None:
            return scores.get(measure)
        return scores["neighbours_kept"] if scores["map"] is None else scores["map_tie_aware"]

    values = [score(result.scores) for result in cell.results]
    return [] if cell.failure or None in values else values


def _wins(cell: Cell, cells: Sequence[Cell]) -> bool:
    """Return whether a cell leads all others of its length, which were scored on the same terms."""
    rivals = [x for x in cells if x.bits == cell.bits and x is not cell and scores_of(x)]
    if not rivals or not scores_of(cell):
        return False
    terms = _sizes(cell.results[0])
    return all(_sizes(x.results[0]) == terms and _leads(*map(scores_of, (cell, x))) for x in rivals)


def _leads(scores: list[float], others: list[float]) -> bool:
    """Return whether a mean is ahead by more than the noise. One seed cannot show the noise."""
    variances = [statistics.variance(x) / len(x) for x in (scores, others) if len(x) > 1]
    lead = round(statistics.mean(scores), 3) - round(statistics.mean(others), 3)
    return bool(variances) and lead > STANDARD_ERRORS * math.sqrt(sum(variances))


def _sizes(result: Result) -> str:
    return "{queries:,} queries in {database:,} items".format(**result.scores)


def _caption(cells: Sequence[Cell]) -> str:
    trained = [cell for cell in cells if cell.results and cell.results[0].run]
    if not (results := max((cell.results for cell in trained or cells), key=len)):
        return "Every run failed."
    scores = results[0].scores
    if scores["map"] is None:
        measure = "The share of each query's ten nearest items that its code keeps in the top ten."
    else:
        measure = (
            f"mAP@{scores['top_n']}, with AP divided by {DIVISORS[scores['denominator']]}, and "
            "averaged over all orders of ties."
        )
    sentences = [measure]
    if trained:
        sentences.append(f"Protocol: {scores['protocol']}, with {_sizes(results[0])}.")
        if len(results) > 1:
            sentences += [
                f"Mean ± standard deviation of {len(results)} seeds, at the last epoch.",
                "A length's best score is marked if it leads every other by more than two "
                "standard errors.",
            ]
        else:
            sentences.append("One seed, at the last epoch. It shows no noise, so none is marked.")
        sentences += [f"Model: {_models(trained)}.", _differences(trained)]
    for cell in cells:
        if cell.results and not cell.results[0].run:
            sentences.append(
                f"{cell.name} is another program's codes of {cell.bits} bits, with "
                f"{_sizes(cell.results[0])}, at mAP@{cell.results[0].scores['top_n']}."
            )
    if any(scores_of(cell, "map_held_out") for cell in cells):
        sentences.append(
            "Held out, each query searches the other queries, which no run trained on."
        )
    if any(len(cell.choices) > 1 for cell in cells):
        sentences.append("Settings were chosen on validation queries, for each loss and length.")
    return " ".join(filter(None, sentences))


def _models(cells: Sequence[Cell]) -> str:
    """Name the model, or where the rows differ, each row's."""
    models = {cell.name: cell.results[0].scores["model"] for cell in cells}
    if len(shared := set(models.values())) == 1:
        return shared.pop()
    return "; ".join(f"{model} for {name}" for name, model in models.items())


def _differences(cells: Sequence[Cell]) -> str:
    """List every setting in which two rows of one length differ, with its values."""
    differing: dict[str, dict[str, None]] = {}
    for bits in dict.fromkeys(cell.bits for cell in cells):
        rows = [_settings(cell) for cell in cells if cell.bits == bits]
        for name in dict.fromkeys(name for row in rows for name in row):
            values = dict.fromkeys(row.get(name, "none") for row in rows)
            if len(values) > 1:
                differing.setdefault(name, {}).update(values)
    listed = [
        name if name in UNSHOWN or len(values) > MOST_VALUES else f"{name} ({'; '.join(values)})"
        for name, values in differing.items()
    ]
    return f"The rows differ in these settings alone: {', '.join(listed)}." if listed else ""


def _settings(cell: Cell) -> dict[str, str]:
    """Return the settings that a cell's runs used, as text. A loss's keywords are among them."""
    run = cell.results[0].run
    assert run is not None
    values = run.used_settings()
    values |= values.pop("loss_options")
    del values["min_zeta"]  # ζ itself shows, as it was used
    shown = {name: f"{x:.4g}" if isinstance(x, float) else str(x) for name, x in values.items()}
    return {name: x for name, x in shown.items() if values[name] is not None}


UNSHOWN = ("loss", "weights")  # the rows name the first, and the second may be a private path
