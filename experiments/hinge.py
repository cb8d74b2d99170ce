"""What the hinge is worth, on frozen DINOv2 features of all of CIFAR-100, at 12 bits.

    python experiments/hinge.py paper

| Experiment | Compares | Queries |
|---|---|---|
| `paper` | The paper's three losses with and without HHF, under the paper's conditions | test |
| `preset` | The same under `best`, at the code's own length and with the wide code | test |
| `ladder` | The way from the paper's recipe to `best`, one change at a time | test |
| `zeta`, `delta` | HHF's two settings, under both recipes | validation |

The first three share a folder, and so do the sweeps. A run that two of them need is made once.
"""

import argparse
import shutil
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hhf_jax
from experiments import command
from hhf_jax.config.presets import Settings

SHARED: Settings = {"backbone": "dinov2_small", "freeze": True, "bits": 12}
# A linear head, random proxies that move, the quantisation term, and SGD for 100 epochs.
PAPER: Settings = {"preset": "paper"}
# Three hidden layers, fixed codewords as proxies, no quantisation term, and AdamW for 25 epochs.
SHORT: Settings = {"preset": "best", "wide_bits": 0}
WIDE: Settings = {"preset": "best", "wide_bits": 256}
# `best` gives each form of Proxy-Anchor its own values. Here both get those of the form with HHF.
ONE_ANCHOR: Settings = {"alpha": 8, "beta": 0, "learning_rate": 0.005, "proxy_learning_rate": 0}


def pair(loss: str, recipe: str, settings: Settings) -> dict[str, Settings]:
    """Return two rows that differ in the hinge alone."""
    return {f"{name}, {recipe}": settings | {"loss": name} for name in (loss, f"hhf-{loss}")}


def ladder() -> dict[str, Settings]:
    changes: dict[str, Settings] = {
        "hhf-proxy-anchor, paper": PAPER | {"loss": "hhf-proxy-anchor"},
        "then no quantisation term": {"beta": 0},
        "then AdamW": {
            "optimizer": "adamw", "learning_rate": 0.005, "weight_decay": 0.05, "epochs": 25,
            "schedule": "warmup-cosine", "batch_size": 256, "drop_remainder": True,
        },
        "then hidden layers": {"hidden": (512, 512, 512), "code_norm": True, "dropout": 0.1},
        "then codewords as proxies": {"proxy_init": "semantic", "proxy_learning_rate": 0},
    }  # fmt: skip
    rows = {}
    so_far: Settings = {}
    for name, change in changes.items():
        rows[name] = so_far = so_far | change
    return rows | {
        "hhf-proxy-anchor, best": SHORT | ONE_ANCHOR | {"loss": "hhf-proxy-anchor"},
        "hhf-proxy-nca, best": SHORT | {"loss": "hhf-proxy-nca"},
        "hhf-proxy-nca, wide": WIDE | {"loss": "hhf-proxy-nca"},
    }


SWEPT = {
    "Proxy-Anchor, paper": PAPER | {"loss": "hhf-proxy-anchor"},
    "Proxy-NCA, best": SHORT | {"loss": "hhf-proxy-nca"},
    "Proxy-NCA, wide": WIDE | {"loss": "hhf-proxy-nca"},
}
GEOMETRY = ["hpe", "eta_global", "eta_local"]
EXPERIMENTS: dict[str, dict[str, Any]] = {
    "paper": {
        "losses": pair("dhn", "paper", PAPER)
        | pair("proxy-nca", "paper", PAPER)
        | pair("proxy-anchor", "paper", PAPER),
        "also": GEOMETRY,
    },
    "preset": {
        "losses": pair("dhn", "best", SHORT)
        | pair("proxy-nca", "best", SHORT)
        | pair("proxy-anchor", "best", SHORT | ONE_ANCHOR)
        | pair("proxy-nca", "wide", WIDE),
        "also": GEOMETRY,
    },
    "ladder": {"losses": ladder()},
    "zeta": {"losses": SWEPT, "vary": {"zeta": [-1, 0, 0.333]}, "protocol": "validation"},
    "delta": {"losses": SWEPT, "vary": {"delta": [0.02, 0.2, 0.35]}, "protocol": "validation"},
}


def run(args: argparse.Namespace) -> int:
    experiment = EXPERIMENTS[args.experiment]
    out = args.out / experiment.get("protocol", "test")
    given = SHARED | experiment | {"data_dir": args.data_dir, "seeds": args.seeds}
    print(found := hhf_jax.compare(args.dataset, out, **given))
    found.table.save(args.out / f"hinge-{args.experiment}")
    for plot in out.glob(f"report_plots/sweep_{args.experiment}_*.svg"):
        shutil.copy(plot, args.out / f"hinge-{args.experiment}.svg")
    return 1 if found.failures else 0


parser = command.parser(__doc__, "runs/hinge")
parser.add_argument("experiment", choices=EXPERIMENTS)
parser.add_argument("--dataset", default="cifar100", metavar="D", help="other images")
parser.add_argument("--seeds", type=int, default=3, metavar="N", help="how many to run (3)")

if __name__ == "__main__":
    command.main(parser, run)
