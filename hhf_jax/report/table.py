"""One table, as Markdown, CSV and LaTeX. In each, a user's text stays text."""

import csv
import io
import re
import statistics
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from hhf_jax.system import progress, storage

LATEX = {
    "±": r"$\pm$", "η": r"$\eta$", "δ": r"$\delta$", "ζ": r"$\zeta$", "β": r"$\beta$",
    "×": r"$\times$", "–": "--", "<": "$<$",
    ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", **{x: "\\" + x for x in "&%$#_{}"},
}  # fmt: skip
MARKUP = re.compile(r"[\\|*`<\[$~]|\b_|_\b|&(?=#?\w+;)")


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]
    best: Collection[tuple[int, int]] = ()  # the rows and columns of the cells to mark

    def _lines(self, escaped: Callable[[str], str], mark: str) -> list[list[str]]:
        """Return the header and the rows, with the best cells put into `mark` at its %s."""
        return [
            [
                (mark if (row, column) in self.best else "%s") % escaped(progress.printable(cell))
                for column, cell in enumerate(line)
            ]
            for row, line in enumerate([self.header, *self.rows], -1)
        ]

    def markdown(self) -> str:
        header, *rows = self._lines(_markdown, "**%s**")
        lines = [header, ["---"] * len(header), *rows]
        caption = _markdown(progress.printable(self.caption))
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{caption}\n"

    def csv(self) -> str:
        file = io.StringIO()
        # A spreadsheet would run a name that starts like a formula.
        lines = self._lines(lambda cell: re.sub("^[=+@-]", r"'\g<0>", cell), "%s *")
        csv.writer(file, lineterminator="\n").writerows(lines)
        return file.getvalue()

    def latex(self) -> str:
        header, *rows = (" & ".join(line) + r" \\" for line in self._lines(_latex, r"\textbf{%s}"))
        return "\n".join([
            r"\begin{table*}", r"\centering", rf"\caption{{{_latex(self.caption)}}}",
            rf"\begin{{tabular}}{{{'l' * len(self.header)}}}",
            r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", r"\end{table*}", "",
        ])  # fmt: skip

    def save(self, stem: Path, suffixes: Sequence[str] = (".md",)) -> None:
        forms = {".md": self.markdown, ".csv": self.csv, ".tex": self.latex}
        for suffix in suffixes:
            mark = "\ufeff" if suffix == ".csv" else ""  # without which Excel misreads ±
            storage.write_text(stem.with_suffix(suffix), mark + forms[suffix]())


def _markdown(text: str) -> str:
    return MARKUP.sub(r"\\\g<0>", text)


def _latex(text: str) -> str:
    return text.translate(str.maketrans(LATEX))


def spread(values: Sequence[float]) -> str:
    """Format the mean over seeds, with their sample standard deviation if there are several."""
    deviation = f" ± {statistics.stdev(values):.3f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.3f}{deviation}"
