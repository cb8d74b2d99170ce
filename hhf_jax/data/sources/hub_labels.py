"""Labels as the Hugging Face hub stores them: class numbers, −1 for none, and names apart."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from hhf_jax.config.settings import Source
from hhf_jax.data.sources import text
from hhf_jax.data.sources.label_columns import LABEL_HEADERS, chosen_columns, labels_of
from hhf_jax.data.sources.table_cells import Grid, plain
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

USUAL_HEADERS = ("label", "labels", "finelabel")  # in order of preference
NO_LABEL = {"", "-1", "[-1]"}
WRAPPERS = {"feature", "dtype", "class_label", "sequence", "list", "large_list", "struct"}

Declared = dict[str, list[str]]  # the names of each column's classes, by their numbers


class Labels(NamedTuple):
    rows: list[int]  # the rows of the grid that are items
    labels: np.ndarray
    class_names: list[str]
    advice: str | None = None  # where there are no labels, how to get some


def read(
    grid: Grid, columns: list[int], parts: list[str], declared: Declared, source: Source
) -> Labels:
    """Read the labels from some of `columns`, and leave out the rows that have none.

    If no column clearly holds labels, the data is unlabelled, which suits a label-free loss.
    """
    columns = [c for c in columns if set(grid.columns[c]) - {"", "[]"}]
    declared = {plain(column): names for column, names in declared.items()}
    try:
        offered = columns if source.label_column else _candidate_columns(grid, columns, declared)
        chosen = chosen_columns(grid, offered, source)
        names = declared.get(plain(grid.header[chosen[0]])) if len(chosen) == 1 else None
        _respell_numbers(grid.columns[chosen[0]])
        rows = _labelled_rows(grid, chosen, parts, names is not None)
    except InputError as error:
        if source.label_column:
            raise
        return Labels(list(range(len(parts))), np.zeros((len(parts), 0), bool), [], str(error))
    if grid.files[0].suffix.lower() != ".csv":  # other formats have real lists: keep commas
        source = replace(source, label_separator=source.label_separator or "|")
    labels, found = labels_of(grid.only(rows), columns, source, chosen)
    return Labels(rows, labels, _names_for_numbers(found, names) if names else found)


def _candidate_columns(grid: Grid, columns: list[int], declared: Declared) -> list[int]:
    headers = {c: plain(grid.header[c]) for c in columns}
    usual = [c for name in USUAL_HEADERS for c in columns if headers[c] == name][:1]
    likeliest = (
        usual
        or [c for c in columns if headers[c] in declared]
        or [c for c in columns if headers[c] in LABEL_HEADERS or _recurs(grid.columns[c])]
    )
    if not likeliest:
        others = a_few([grid.header[c] for c in columns], 12)
        remedy = f"Add one, or give --label-column one of {others}." if others else "Add one."
        raise InputError(f"{grid.files[0]} has no column of labels. {remedy}")
    return likeliest


def _recurs(cells: list[str]) -> bool:
    """Return whether cells repeat or are lists, as labels do and captions and ids do not."""
    distinct = set(cells)
    return len(distinct) <= len(cells) / 2 or any(x[:1] == "[" or "|" in x for x in distinct)


def _respell_numbers(cells: list[str]) -> None:
    """Write 1.0 as 1 in a column of whole numbers, as pandas saves one that has gaps."""
    with suppress(ValueError):
        numbers = {x: float(x.replace("−", "-")) for x in set(cells) - {""}}
        if all(number.is_integer() for number in numbers.values()):
            odd = {x: str(int(n)) for x, n in numbers.items() if not re.fullmatch("-?[0-9]+", x)}
            cells[:] = [odd.get(x, x) for x in cells]


def _labelled_rows(grid: Grid, chosen: list[int], parts: list[str], numbered: bool) -> list[int]:
    """Find the rows with labels. A row with `[]` is kept, unless its whole split is empty."""
    columns = [grid.columns[c] for c in chosen]
    nothing = NO_LABEL | {"[]"}
    answered = {
        p for cells in columns for p, x in zip(parts, cells, strict=True) if x not in nothing
    }
    are_signs = not numbered and set(columns[0]) == {"-1", "1"}
    absent = set() if len(chosen) > 1 or are_signs else NO_LABEL
    rows = [n for n, part in enumerate(parts) if part in answered and columns[0][n] not in absent]
    if not rows:
        raise InputError(
            f"{grid.files[0]} has no labels in its column {grid.header[chosen[0]]!r}. Give a part "
            "of the data that has them."
        )
    if left := Counter(parts) - Counter(parts[row] for row in rows):
        counts = " and ".join(f"{count:,} {part}" for part, count in left.items())
        progress.warn(f"Leaving out {counts} rows, whose label is -1 or empty.")
    return rows


def _names_for_numbers(numbers: list[str], names: list[str]) -> list[str]:
    known = {str(number): name for number, name in enumerate(names)}
    beyond = [x for x in numbers if x not in known]
    if beyond and any(map(str.isdecimal, numbers)):
        progress.warn(
            f"The data names {len(names):,} classes, from 0, and has the labels {a_few(beyond)} "
            "too. So all classes keep their numbers."
        )
    return numbers if beyond else [known[x] for x in numbers]


def declared_in(features: Any) -> Declared:
    """Collect the class names from features, as a Parquet schema or a README spells them.

    >>> declared_in({"objects": [{"kind": {"_type": "ClassLabel", "names": ["cat", "dog"]}}]})
    {'objects.kind': ['cat', 'dog']}
    >>> declared_in([{"name": "tags", "sequence": {"class_label": {"names": {"0": "sea"}}}}])
    {'tags': ['sea']}
    """
    return dict(_walk_features(features, (), set()))


def _walk_features(
    node: Any, path: tuple[str, ...], seen: set[int]
) -> Iterator[tuple[str, list[str]]]:
    if not isinstance(node, dict | list) or id(node) in seen:  # YAML can repeat a node without end
        return
    seen.add(id(node))
    if isinstance(node, list):
        for child in node:
            yield from _walk_features(child, path, seen)
    elif names := _in_order(node.get("names")):
        yield ".".join(path), names
    else:
        path += (node["name"],) if isinstance(node.get("name"), str) else ()
        for key, child in node.items():
            yield from _walk_features(
                child, path if path and key in WRAPPERS else (*path, key), seen
            )


def _in_order(names: Any) -> list[str]:
    if isinstance(names, dict):
        names = [names.get(str(number)) for number in range(len(names))]
    return names if isinstance(names, list) and all(isinstance(x, str) for x in names) else []


def declared_by_card(file: Path) -> Declared:
    """Read the class names for a file of data from the nearest README.md above it."""
    cards = (folder / "README.md" for folder in file.absolute().parents[:3])
    if (card := next(filter(Path.is_file, cards), None)) is None:
        return {}
    described = _front_matter(card).get("dataset_info")
    subsets = described if isinstance(described, list) else [described]
    named = {str(x.get("config_name", "default")): x for x in subsets if isinstance(x, dict)}
    wanted = [*file.absolute().relative_to(card.parent).parts, "default"]
    wanted += named if len(named) == 1 else []
    return next((declared_in(named[x].get("features")) for x in wanted if x in named), {})


def _front_matter(card: Path) -> dict[str, Any]:
    try:
        lines = text.lines(card)
        if next(filter(str.strip, lines), "").strip() != "---":
            return {}
        block = "".join(takewhile(lambda line: line.rstrip() != "---", lines))
        found = yaml.load(block, yaml.BaseLoader)  # which leaves the classes "no" and "007" as text
    except (yaml.YAMLError, InputError, OSError, RecursionError) as error:
        cause = " ".join(str(error).split())[:200]
        progress.warn(f"{card} cannot be read ({cause}), so classes keep their numbers.")
        return {}
    return found if isinstance(found, dict) else {}
