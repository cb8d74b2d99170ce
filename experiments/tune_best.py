"""The search behind `--preset best`, and an equally wide one for each loss that it stands beside.

    python experiments/tune_best.py
    python experiments/tune_best.py --check scenes.csv,queries=700 cifar100,per_class=20

Every trial is scored on validation queries of CIFAR-100. The head is chosen first, with HHF, and
all losses then share it. Each loss has seven trials at 12 bits, three more at 48 bits, and a last
one of its 48-bit choice at 12 bits. `reproduce.py cifar --preset best` runs the chosen settings.

With `--check`, the command instead tries two lengths of the preset, and Proxy-Anchor, on any data.
"""

import argparse
import json
import sys
from itertools import product
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments import jobs
from experiments.jobs import Grid, Settings
from experiments.trials import Trials, sample_of, score
from hhf_jax import InputError
from hhf_jax.config.presets import HEAD_ALONE, PRESETS
from hhf_jax.system import storage

Choices = dict[str, tuple[Any, ...]]  # the other values to try for each setting, in turn

CUT = "cifar100,per_class=100"
CHOSEN = "best-settings.json"
START: Settings = {
    "hidden": (512, 512), "dropout": 0.2, "weight_decay": 0.05, "epochs": 25, "batch_size": 256,
    "learning_rate": 0.015, "proxy_learning_rate": 0.0, "proxy_init": "semantic", "beta": 0.0,
    "min_zeta": -1.0, "min_steps": 600,
}  # fmt: skip
HEAD: Choices = {"dropout": (0.1,), "weight_decay": (0.01,), "hidden": ((512, 512, 512),)}
KEYWORDS = ("alpha", "delta", "margin", "scale")  # these are the loss's own
PROXIES: Choices = {"proxy_learning_rate": (0.01,), "learning_rate": (0.005,)}
PAIRS: Choices = {"learning_rate": (0.005, 0.0015), "batch_size": (512,)}
FLOORS: Choices = {"min_zeta": (1 / 3, 0.45)}
# For each loss: its starting keywords, its choices at 12 bits, and its choices at 48 bits.
SEARCHES: dict[str, tuple[Settings, Choices, Choices]] = {
    "hhf-proxy-anchor": (
        {"alpha": 8.0, "delta": 0.05},
        PROXIES | {"alpha": (4.0, 16.0), "delta": (0.02, 0.2)},
        FLOORS,
    ),
    "proxy-anchor": (
        {"alpha": 8.0, "margin": 0.1},
        PROXIES | {"alpha": (16.0, 32.0), "margin": (0.0,), "beta": (1e-3,)},
        {"alpha": (4.0, 64.0)},
    ),
    "hhf-proxy-nca": (
        {"delta": 0.05},
        PROXIES | {"delta": (0.02, 0.2), "beta": (1e-3, 1e-2)},
        FLOORS,
    ),
    "proxy-nca": (
        {},
        PROXIES | {"proxy_init": ("codebook",), "beta": (1e-3, 1e-2), "batch_size": (128,)},
        {"learning_rate": (0.0015, 0.04)},
    ),
    "hhf-dhn": ({"delta": 0.05}, PAIRS | {"delta": (0.02, 0.2), "beta": (1e-5,)}, FLOORS),
    "dhn": ({}, PAIRS | {"beta": (1e-6, 1e-5, 1e-4)}, {"learning_rate": (0.0005, 0.04)}),
    "orthohash": (
        {"margin": 0.3},
        PROXIES | {"margin": (0.15, 0.45), "scale": (6.0, 16.0)},
        {"learning_rate": (0.0015, 0.04)},
    ),
}


CHECKS: dict[str, Settings] = {
    "600 steps": {"min_steps": 600},
    "2,400 steps": {"min_steps": 2400},
    "hhf-proxy-anchor": {
        "loss": "hhf-proxy-anchor", "alpha": 8.0, "delta": 0.02, "learning_rate": 0.005,
        "min_zeta": 1 / 3, "min_steps": 600,
    },
}  # fmt: skip


def nested(flat: Settings) -> Settings:
    """Move the loss's own keywords under `loss_options`."""
    options = {name: flat[name] for name in KEYWORDS if name in flat}
    return {name: x for name, x in flat.items() if name not in options} | {"loss_options": options}


def search(trials: Trials, best: Settings, choices: Choices) -> Settings:
    """Change one setting at a time, and keep each change that raises the score."""
    for name, values in choices.items():
        candidates = [best, *(best | {name: value} for value in values)]
        best = max(candidates, key=lambda settings: trials(CUT, nested(settings)))
    return best


def chosen(loss: str, bits: int) -> Settings:
    """Return the settings that the search in `experiments/results` chose for a loss."""
    if not (path := Path(__file__).with_name("results") / CHOSEN).exists():
        raise InputError(
            f"{path} is missing. Run: python experiments/tune_best.py --results {path.parent}"
        )
    found = json.loads(path.read_text())[loss]
    if loss == "hhf-proxy-anchor":  # its published row has one recipe at every length
        return found["12"] | {"min_zeta": 1 / 3, "proxy_learning_rate": None}
    return found["12" if bits <= 12 else "48"]


def check(trials: Trials, specs: list[str]) -> None:
    preset = {"loss": PRESETS["best"]["loss"]} | HEAD_ALONE
    for spec, bits, (name, change) in product(specs, (12, 48), CHECKS.items()):
        found = trials(spec, preset | change | {"bits": bits})
        print(f"{found:.3f} {Path(spec).name}, {bits} bits, {name}", flush=True)


def tune(args: argparse.Namespace, grid: Grid) -> list[str]:
    def measure(spec: str, settings: Settings) -> float:
        return score(sample_of(spec, grid.data_dir), {"preset": "best"} | settings)

    trials = Trials(args.results / "trials" / "best.jsonl", measure)
    if args.check:
        check(trials, args.check)
        return []
    first = {"loss": "hhf-proxy-anchor", "bits": 12, **SEARCHES["hhf-proxy-anchor"][0]}
    head = search(trials, START | first, HEAD)
    shared, found = START | {name: head[name] for name in HEAD}, {}
    for loss in args.losses:
        keywords, for_short, for_long = SEARCHES[loss]
        short = search(trials, shared | {"loss": loss, "bits": 12, **keywords}, for_short)
        long = search(trials, short | {"bits": 48}, for_long)
        short = max(short, long | {"bits": 12}, key=lambda settings: trials(CUT, nested(settings)))
        found[loss] = {str(settings["bits"]): nested(settings) for settings in (short, long)}
    if found.keys() == SEARCHES.keys():
        storage.write_text(args.results / CHOSEN, json.dumps(found, indent=1) + "\n")
    print(json.dumps(found, indent=1))
    return []


if __name__ == "__main__":
    parser = jobs.parser(__doc__, grid=False)
    parser.add_argument("--losses", nargs="+", choices=SEARCHES, default=SEARCHES, metavar="NAME")
    parser.add_argument("--check", nargs="+", metavar="D", help=jobs.DATA_HELP)
    jobs.main(parser, tune)
