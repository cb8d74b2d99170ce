"""Every method at 12 and 48 bits, on seen and on unseen classes, after an equal search for each.

    python experiments/compare.py --dataset cifar100

All start from `SGD` in recipes.py: its features, head, optimizer and epochs. Each method that takes
labels gets five short trials on validation queries: three learning rates, then two more values of
its main setting.
"""

import argparse
import math
import sys
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments import jobs
from experiments.jobs import Grid, Settings
from experiments.recipes import COSINE_MARGIN, LITE0, SGD
from hhf_jax.config.methods import METHODS, label
from hhf_jax.config.settings import SETTINGS
from hhf_jax.data import sources
from hhf_jax.report.table import Table

TRIAL = {"protocol": "validation", "bits": 24, "epochs": 5}
RATES = (0.02, 0.1, 0.5)
ALTERNATIVES = {
    "proxy-anchor": ("beta", (1e-4, 1e-5)),
    "hhf-proxy-anchor": ("beta", (1e-4, 1e-5)),
    "proxy-nca": ("beta", (1e-2, 1e-4)),
    "hhf-proxy-nca": ("beta", (1e-2, 1e-4)),
    "dhn": ("beta", (1e-6, 0.0)),
    "hhf-dhn": ("beta", (1e-6, 0.0)),
    "csq": ("quantization", (0.05, 0.005)),
    "orthohash": ("scale", (4.0, 16.0)),
    "hyp2": ("zeta", (0.0, 0.4)),
    "hashnet": ("scale", (5.0, 20.0)),
    "dpsh": ("quantization", (0.01, 0.001)),
    "dtsh": ("quantization", (0.1, 0.01)),
    "dch": ("gamma", (5.0, 2.0)),
    "dcwh": ("variance", (0.5, 2.0)),
    "dnnh": ("margin", (2.0, 4.0)),
    "dnnh, sliced with a threshold": ("margin", (2.0, 4.0)),
    "dcwh, exact means": ("variance", (0.5, 2.0)),
    "cnnh": ("weight_decay", (5e-5, 5e-3)),  # its loss has no setting
    "dsdh": ("quantization", (0.01, 0.001)),
    "idcwh": ("center_weight", (0.1, 10.0)),
    "dcch": ("ridge", (1e-4, 1e-2)),
    "dcsh": ("class_weight", (0.0, 0.3)),
}
VARIANTS: dict[str, Settings] = {
    # The paper shrinks the threshold every 20,000 steps, and these runs have at most 11,760.
    "dnnh, sliced with a threshold": {
        "loss": "dnnh", "hidden": (), "slice_width": 50, "loss_options": {"threshold_steps": 4000},
    },
    "dcwh, exact means": {"loss": "dcwh", "centers": "class-means"},
}  # fmt: skip
UNSEARCHED = {
    "sdc": {"loss": "sdc"},
    "lsh": {"loss": "lsh"},
    "itq": {"loss": "itq"},
    "cosine margin to codewords": COSINE_MARGIN,
}
Measure = Callable[[Settings], dict[str, Any] | None]
COLUMNS = list(product(("standard", "unseen"), (12, 48)))


def settings_of(base: Settings, choice: Settings) -> Settings:
    """Lay a choice over `SGD`, unless it has a preset. What its loss implies overrides `SGD`."""
    implied = METHODS[choice["loss"]].settings
    start = {} if "preset" in choice else {k: x for k, x in SGD.items() if k not in implied}
    return base | start | choice


def search(base: Settings, method: str, measure: Measure, tried: list[Settings]) -> Settings:
    """Return the best of five trials, passing over those that failed or have not been run."""

    def score(choice: Settings) -> float:
        if (trial := settings_of(base, TRIAL | choice)) not in tried:
            tried.append(trial)
        return (measure(trial) or {}).get("scores", {}).get("map_tie_aware", -math.inf)

    start = VARIANTS.get(method, {"loss": method})
    best = max((start | {"learning_rate": rate} for rate in RATES), key=score)
    name, values = ALTERNATIVES[method]
    options = start.get("loss_options", {})
    changes = [
        {name: v} if name in SETTINGS else {"loss_options": options | {name: v}} for v in values
    ]
    return max([best, *(best | change for change in changes)], key=score)


def final_runs(base: Settings, choice: Settings) -> list[Settings]:
    return [settings_of(base, choice | {"protocol": p, "bits": bits}) for p, bits in COLUMNS]


def describe(choice: Settings) -> str:
    values = {k: v for k, v in choice.items() if isinstance(v, float)}
    values |= choice.get("loss_options", {})
    return ", ".join(f"{name.replace('learning_', '')} {value:g}" for name, value in values.items())


def compare(args: argparse.Namespace, grid: Grid) -> list[str]:
    base = {"dataset": args.dataset} | ({} if sources.is_embeddings(args.dataset) else LITE0)
    methods = args.methods[args.shard[0] :: args.shard[1]]
    if args.dry_run:
        for method in methods:
            print(f"{method}: {5 * (method in ALTERNATIVES)} trials, then {len(COLUMNS)} runs")
        return []
    failures = []
    for method in methods:
        choice = UNSEARCHED.get(method) or search(base, method, grid.run, [])
        failures += grid.run_all(final_runs(base, choice))
    trials: list[Settings] = []
    finals, rows = [], []
    for method in [*ALTERNATIVES, *UNSEARCHED]:  # whichever process ran them
        own: list[Settings] = []
        choice = UNSEARCHED.get(method) or search(base, method, grid.record, own)
        trials += own
        failed = ", ".join(describe(trial) for trial in own if grid.cell(trial) == "failed")
        finals += (runs := final_runs(base, choice))
        scores, chosen = list(map(grid.cell, runs)), describe(choice) if own else ""
        rows += [[label(method), *scores, chosen, failed]] if set(scores) != {"–"} else []
    header = [f"{'Seen' if p == 'standard' else 'Unseen'}, {bits} bits" for p, bits in COLUMNS]
    caption = (
        f"mAP over the whole database on {Path(args.dataset).name}, ties in database order, "
        "one seed. Unseen: trained on 75% of the classes, and searched among the others."
    )
    table = Table(caption, ["Method", *header, "Chosen", "Trials that diverged"], rows)
    grid.publish(table, finals, "methods")
    grid.write_records(trials, args.results / "methods-search.jsonl")
    return failures


if __name__ == "__main__":
    parser = jobs.parser(__doc__)
    every = [*ALTERNATIVES, *UNSEARCHED]
    parser.add_argument("--dataset", default="cifar100", metavar="D", help="as for hhf train")
    parser.add_argument("--methods", nargs="+", choices=every, default=every, metavar="NAME")
    jobs.main(parser, compare)
