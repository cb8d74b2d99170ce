"""The search behind `--preset finetune`, with ResNet-50 at 12 bits.

    python experiments/tune_finetune.py

Each trial trains on 50 images of each CIFAR-100 class, and is scored on 2,000 other training
images. It changes `START` in one or two ways.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


from experiments import jobs
from experiments.compare_presets import trained_scores
from experiments.jobs import Grid, Settings
from experiments.subsets import cifar100_subset
from experiments.trials import Trials

DATA = "cifar100,per_class=50"
START: Settings = {"image_size": 64, "epochs": 1, "learning_rate": 0.005, "backbone_rate": 0.5}
TORCHVISION = {"weights": "timm/resnet50.tv_in1k"}
CHANGES: dict[str, Settings] = {
    "start": {},
    "torchvision": TORCHVISION,
    "torchvision-slower": TORCHVISION | {"backbone_rate": 0.2},
    "anchor": {"loss": "hhf-proxy-anchor", "alpha": 8.0, "delta": 0.02},
    "longer": {"epochs": 2},
    "larger": {"image_size": 112},
}


def tune(args: argparse.Namespace, grid: Grid) -> list[str]:
    def measure(_: str, settings: Settings) -> float:
        data = cifar100_subset(grid.data_dir, 50, 20, validation=True)
        return trained_scores({"dataset": data, "preset": "finetune"} | settings)["map_tie_aware"]

    trials = Trials(args.results / "trials" / "finetune.jsonl", measure)
    for name in args.trials:
        print(f"{trials(DATA, START | CHANGES[name]):.3f} {name}", flush=True)
    return []


if __name__ == "__main__":
    parser = jobs.parser(__doc__, grid=False)
    parser.add_argument("--trials", nargs="+", choices=CHANGES, default=CHANGES, metavar="NAME")
    jobs.main(parser, tune, backbones_train=True)
