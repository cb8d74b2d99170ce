"""The names of numbered classes, from Hugging Face's features or from a data set's README."""

from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from hhf_jax.data.sources import text
from hhf_jax.errors import InputError
from hhf_jax.system import progress

WRAPPERS = {"feature", "dtype", "class_label", "sequence", "list", "large_list", "struct"}

Declared = dict[str, list[str]]  # the names of each column's classes, by their numbers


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


def from_card(file: Path) -> Declared:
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
