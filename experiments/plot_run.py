"""Write a run's mAP, bit bias and loss by epoch, as a CSV file and a plot. It need not have ended.

    python experiments/plot_run.py RUN --out runs/tables/paper-resnet50

The log has mAP only for the epochs that `--eval-every` asked for.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hhf_jax import InputError
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import storage

CURVES = {
    "map": "mAP",
    "bit_bias": "Bit bias",
    "distinct_codes": "Distinct codes in a batch",
    "loss": "Loss",
}
Log = list[dict[str, Any]]


def as_csv(log: Log) -> str:
    rows = [
        [str(entry["epoch"]), *(f"{entry[key]:.4f}" if key in entry else "" for key in CURVES)]
        for entry in log
    ]
    return "".join(",".join(row) + "\n" for row in [["epoch", *CURVES], *rows])


def plot(log: Log) -> Figure:
    figure = Figure((10, 2.6), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, len(CURVES)), CURVES.items(), strict=True):
        known = [entry for entry in log if key in entry]
        axes.plot([entry["epoch"] for entry in known], [entry[key] for entry in known], marker=".")
        axes.update_datalim([(1, 0)])  # without zero, a small change would look large
        axes.autoscale_view()
        axes.set(title=title, xlabel="Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def plot_run(folder: Path, out: Path) -> None:
    if not (log := Run.open(folder).log()):
        raise InputError(f"{folder} has not finished an epoch. Try again when it has.")
    storage.write_text(Path(f"{out}.csv"), as_csv(log))
    plot(log).savefig(f"{out}.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("--out", type=Path, required=True, help="the files' path, with no suffix")
    args = parser.parse_args()
    try:
        plot_run(args.run, args.out)
    except InputError as error:
        parser.error(str(error))
