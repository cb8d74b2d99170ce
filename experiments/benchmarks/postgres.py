"""Run the manual's recipe for pgvector, with ONNX Runtime and no JAX, beside `hhf search`.

    hhf export photos.index --out codes.tsv && hhf export photos.index --out model.onnx
    hhf search photos.index queries --json > searched.json
    python experiments/benchmarks/postgres.py searched.json

Run it in the exports' folder. It makes the table `items` in the database that the PG* variables
name. A picture's class is the name of its folder.
"""

import json
import re
import sys
from pathlib import Path
from statistics import mean
from typing import Any

PAGE = Path(__file__).resolve().parents[2] / "docs" / "databases.md"


def recipes(heading: str) -> list[str]:
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```python\n(.*?)```", section, re.DOTALL)


def precision(query: str, found: list[str]) -> float:
    return mean(Path(path).parent.name == Path(query).parent.name for path in found)


def main(searched: Path) -> None:
    (encoding,) = recipes("The query, with ONNX Runtime")
    opening, encoding = encoding.replace('"query.jpg"', "picture").split("size, image = ")
    loading, searching = recipes("pgvector")
    names: dict[str, Any] = {}
    exec(opening + loading, names)
    scores = []
    for matches in json.loads(searched.read_text()):
        query = names["picture"] = matches[0]["query"]
        exec(f"size, image = {encoding}{searching.replace('%/albums/%', '%')}", names)
        wanted = [match["path"] for match in matches]
        share = len(set(names["best"]) & set(wanted)) / len(wanted)
        scores.append((share, precision(query, names["best"]), precision(query, wanted)))
    share, ours, theirs = map(mean, zip(*scores, strict=True))
    print(f"For {len(scores)} queries, the recipe finds {share:.3f} of the top ten of hhf search.")
    print(f"Its precision@10 is {ours:.3f}, and that of hhf search is {theirs:.3f}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
