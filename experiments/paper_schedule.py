"""`--preset paper` for its whole schedule, with and without HHF, at a size that suits a CPU.

    python experiments/paper_schedule.py

EfficientNet-Lite0 at 32 px and 12 bits, on ten CIFAR-100 classes with 500 images each. It writes
each epoch's figures, and a plot of them.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from matplotlib.figure import Figure

from experiments import jobs
from experiments.jobs import Grid
from experiments.subsets import cifar100_subset
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import storage

RECIPE = {"preset": "paper", "backbone": "efficientnet_lite0", "image_size": 32, "bits": 12}
LOSSES = {"hhf-proxy-anchor": "Proxy-Anchor + HHF", "proxy-anchor": "Proxy-Anchor"}
CURVES = {"map": "mAP", "bit_bias": "Bit bias", "loss": "Loss"}
EVAL_EVERY = 5
Logs = dict[str, list[dict[str, Any]]]


def as_csv(logs: Logs) -> str:
    rows = [
        [
            loss,
            str(entry["epoch"]),
            *(f"{entry[key]:.4f}" if key in entry else "" for key in CURVES),
        ]
        for loss, log in logs.items()
        for entry in log
    ]
    return "".join(",".join(row) + "\n" for row in [["method", "epoch", *CURVES], *rows])


def plot(logs: Logs) -> Figure:
    figure = Figure((10, 2.8), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, len(CURVES)), CURVES.items(), strict=True):
        for loss, log in logs.items():
            known = [entry for entry in log if key in entry]
            axes.plot([e["epoch"] for e in known], [e[key] for e in known], label=LOSSES[loss])
        axes.set(title=title, xlabel="Epoch", ylim=(0, None))
    figure.axes[0].legend(frameon=False, loc="lower right")
    return figure


def paper_schedule(args: argparse.Namespace, grid: Grid) -> list[str]:
    dataset = cifar100_subset(grid, 10, 500, args.dry_run)
    runs = {loss: RECIPE | {"dataset": dataset, "loss": loss} for loss in LOSSES}
    if args.dry_run:
        grid.list_jobs(runs.values())
        return []
    own = list(runs.values())[args.shard[0] :: args.shard[1]]
    failures = replace(grid, eval_every=EVAL_EVERY).run_all(own)
    folders = {loss: grid.folder(settings) for loss, settings in runs.items()}
    if not all((folder / "metrics.json").exists() for folder in folders.values()):
        return failures  # another shard ends last, or the records alone are here
    logs = {loss: Run.open(folder).log() for loss, folder in folders.items()}
    storage.write_text(args.results / "paper-schedule.csv", as_csv(logs))
    grid.write_records(runs.values(), args.results / "paper-schedule.jsonl")
    plot(logs).savefig(args.results / "paper-schedule.png", dpi=90)
    return failures


if __name__ == "__main__":
    jobs.main(jobs.parser(__doc__), paper_schedule, backbones_train=True)
