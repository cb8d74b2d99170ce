"""The search for the sharpness of the wide code's mixer, on validation queries.

    python experiments/sharpness.py --per-class 20
    python experiments/sharpness.py --dataset grocery --label-column 2 --bits 48
    python experiments/sharpness.py --per-class 100 --fine-tune 5 --seeds 1

The sharpness plays no part in training. So the preset trains once for each seed, and that head is
scored at each sharpness.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

from experiments import command, studies
from hhf_jax.config.settings import Options
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.models.mixer import with_mixer
from hhf_jax.report.table import Table
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.opening import reader
from hhf_jax.runs.train import train_run


def scores_by_sharpness(given: dict[str, Any], out: Path, values: list[float]) -> np.ndarray:
    """Train one head, and return its mAP and its held-out mAP [values, 2] at each sharpness."""
    config = make_config(given)
    read = reader(config)
    run, _ = train_run(config, out, Options(), read=read)
    variables, _ = run.trained()
    scorer = Scorer(config, run.model, read(), run.split(), run.frozen_backbone(), Options())
    found = []
    for sharpness in values:
        statistics = with_mixer(variables["batch_stats"], sharpness=np.float32(sharpness))
        scores = scorer.final(variables | {"batch_stats": statistics}).scores
        found.append([scores["map"], scores["map_held_out"]])
    return np.array(found)


def search(args: argparse.Namespace) -> None:
    given: dict[str, Any] = {"preset": "best", "bits": args.bits}
    name = f"{Path(args.dataset).stem}-{args.per_class or 'all'}-{args.bits}bit"
    if args.fine_tune:
        given |= studies.FINETUNE | {"bits": args.bits, "epochs": args.fine_tune}
        name += f"-{args.fine_tune}epochs"
    if args.per_class:
        study = studies.Study([], {}, args.per_class)
        given["dataset"] = studies.cifar100_cut(study, args.data_dir)
    else:
        given |= {"dataset": args.dataset, "data_dir": args.data_dir, "protocol": "validation"}
        given["label_column"] = args.label_column
    each = [
        scores_by_sharpness(given | {"seed": seed}, args.out / f"{name}-seed{seed}", args.values)
        for seed in range(args.seeds)
    ]
    rows = [
        [f"{sharpness:g}", f"{trained_on:.3f}", f"{held_out:.3f}"]
        for sharpness, (trained_on, held_out) in zip(args.values, np.mean(each, 0), strict=True)
    ]
    caption = f"Validation queries of {name}, and the mean of {args.seeds} seeds."
    table = Table(caption, ["Sharpness", "mAP", "Held out"], rows)
    table.save(args.out / name)
    print(table.markdown())


parser = command.parser(__doc__, "runs/sharpness")
data = parser.add_mutually_exclusive_group()
data.add_argument("--dataset", default="cifar100", metavar="D", help="as for hhf train")
data.add_argument("--per-class", type=int, metavar="N", help="take a cut of CIFAR-100")
parser.add_argument("--label-column", metavar="C", help="as for hhf train")
parser.add_argument("--bits", type=int, default=12, metavar="K")
parser.add_argument("--fine-tune", type=int, metavar="EPOCHS", help="finetune at 64 px, not best")
parser.add_argument("--seeds", type=int, default=3, metavar="N")
parser.add_argument("--values", type=float, nargs="+", default=[3.5, 4.5, 5.5, 7, 10], metavar="S")

if __name__ == "__main__":
    command.main(parser, search)
