"""One table, as Markdown, CSV and LaTeX."""

import csv
import io
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hhf_jax.system import storage

LATEX = {"±": r"$\pm$", "η": r"$\eta$", "δ": r"$\delta$", "×": r"$\times$", "–": "--"}


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{self.caption}\n"

    def csv(self) -> str:
        file = io.StringIO()
        # A spreadsheet would run a data set's name that starts like a formula.
        rows = [[re.sub("^[=+@-]", r"'\g<0>", cell) for cell in row] for row in self.rows]
        csv.writer(file, lineterminator="\n").writerows([self.header, *rows])
        return file.getvalue()

    def latex(self) -> str:
        header, *rows = (
            " & ".join(map(_escape, line)) + r" \\" for line in [self.header, *self.rows]
        )
        return "\n".join([
            r"\begin{table*}", r"\centering", rf"\caption{{{_escape(self.caption)}}}",
            rf"\begin{{tabular}}{{{'l' * len(self.header)}}}",
            r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", r"\end{table*}", "",
        ])  # fmt: skip

    def save(self, stem: Path, suffixes: Sequence[str] = (".md",)) -> None:
        forms = {".md": self.markdown, ".csv": self.csv, ".tex": self.latex}
        for suffix in suffixes:
            storage.write_text(stem.with_suffix(suffix), forms[suffix]())


def _escape(text: str) -> str:
    return re.sub("[&%$#_{}]", r"\\\g<0>", text).translate(str.maketrans(LATEX))


def spread(values: Sequence[float]) -> str:
    """Format the mean over seeds, with half their range if there are several."""
    if not values:
        return "–"
    half_range = f" ± {(max(values) - min(values)) / 2:.3f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.3f}{half_range}"
