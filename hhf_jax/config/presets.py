"""The named recipes, as changes to the defaults in `settings`, which are the paper's.

`docs/method.md` gives the reasons for their values.
"""

from typing import Any, NamedTuple

from hhf_jax.models.backbones import Backbone

Settings = dict[str, Any]

FINETUNE: Settings = {
    "backbone": "resnet50",
    "freeze": False,
    # The head learns a wide code, and mixes it into short codewords.
    "wide_bits": 256,
    "hidden": (1024,),
    "dropout": 0.05,
    # The loss pulls each code towards its class's codeword, and hardly ever stops pulling.
    "loss": "hhf-proxy-nca",
    "loss_options": {"delta": 0.02},
    "beta": 0.0,
    "proxy_init": "semantic",
    "proxy_learning_rate": 0.0,
    # The head is fitted before and after the backbone trains, and BatchNorm moves to the data.
    "head_steps": 300,
    "statistics": "rebased",
    "refit_head": True,
    "crop": 0.8,
    "optimizer": "lamb",
    "learning_rate": 0.005,
    "backbone_rate": 0.5,
    "schedule": "warmup-cosine",
    "weight_decay": 0.05,
    "clip_norm": 1.0,
    "epochs": 3,
    "min_steps": 700,
    "batch_size": 64,
    "drop_remainder": True,
}

BEST: Settings = {
    "backbone": "dinov2_small",
    "freeze": True,
    "wide_bits": 256,
    "hidden": (1024,),
    "dropout": 0.3,
    # The loss stops pulling early, and so spends itself on the items that are still wrong.
    "loss": "hhf-proxy-nca",
    "loss_options": {"zeta": None, "delta": 0.3},
    "min_zeta": 0.0,
    "beta": 0.0,
    "proxy_init": "semantic",
    "proxy_learning_rate": 0.0,
    "optimizer": "adamw",
    "learning_rate": 0.008,
    "schedule": "warmup-cosine",
    "weight_decay": 0.05,
    "clip_norm": 0.0,
    "epochs": 50,
    "min_steps": 300,
    "batch_size": 256,
    "drop_remainder": True,
}

DIGITS: Settings = {
    "backbone": "small_cnn",
    "flip": False,
    "hidden": (128,),
    "proxy_init": "codebook",
    "learning_rate": 0.01,
    "schedule": "cosine",
    "epochs": 20,
    "drop_remainder": True,
}

PRESETS: dict[str, Settings] = {"finetune": FINETUNE, "best": BEST, "paper": {}, "digits": DIGITS}

# `finetune` fits its wide head to frozen features twice, both times with `best`'s optimizer.
WIDE_HEAD_FIT = {x: BEST[x] for x in ("learning_rate", "batch_size", "schedule", "clip_norm")}
# The second fit is final, so its loss stops pulling early, as that of `best` does.
FINAL_WIDE_HEAD: Settings = {
    "loss": "hhf-proxy-nca",
    "loss_options": {"zeta": None, "delta": 0.35},
    "min_zeta": 0.0,
    "dropout": 0.1,
    "weight_decay": 0.2,
    "epochs": 25,
}
# These weights do better than torchvision's, which the paper uses.
RESNET50_WEIGHTS = "hf-hub:timm/resnet50.a1_in1k@767268603ca0cb0bfe326fa87277f19c419566ef"


class Case(NamedTuple):
    """The facts that `finetune` and `best` adapt to."""

    backbone: Backbone
    freeze: bool
    is_pretrained: bool
    is_users_own: bool
    has_tiny_images: bool
    bits: int
    has_wide_code: bool


def adapted(case: Case) -> Settings:
    """Return `BEST` if the backbone is frozen and otherwise `FINETUNE`, fitted to the case."""
    settings = dict(BEST if case.freeze else FINETUNE)
    if not case.has_wide_code:
        settings |= _for_a_short_code(case)
    if case.freeze:
        return settings

    settings["backbone_rate"] *= case.backbone.tuning_rate
    if case.is_users_own:
        settings["statistics"] = "batch"
    elif case.has_tiny_images and case.backbone.early_layers and case.is_pretrained:
        # A ResNet gains most from enlarging tiny images, and so spends its time there. A cosine
        # schedule would leave the largest images almost no rate.
        settings |= {"first_image_size": 128, "image_size": 160, "freeze_early": True}
        settings["schedule"] = "warmup-linear"
    elif case.has_tiny_images and case.backbone.weights:
        settings["image_size"] = case.backbone.image_size // 2

    if not case.is_pretrained:  # there is no pretraining to protect
        settings |= {"head_steps": 0, "statistics": "batch", "refit_head": False}
        settings |= {"optimizer": "adamw", "backbone_rate": 1.0, "epochs": 4}
    return settings


def _for_a_short_code(case: Case) -> Settings:
    """Return the changes for a loss that sees the code at its own length."""
    settings: Settings = {
        "wide_bits": 0,
        "hidden": (512, 512, 512),
        "code_norm": True,
        "loss_options": {"delta": 0.02},
        "min_zeta": -1.0,
        "proxy_learning_rate": None,  # they move only if items have several labels
    }
    if case.freeze:  # a short code is slow to fit, and a long one overfits
        steps = 28_800 // within_searched(case.bits)
        return settings | {"epochs": 25, "min_steps": steps, "dropout": None}
    return settings | {"head_steps": 1500, "dropout": 0.1}


def for_loss(loss: Any, bits: int) -> Settings:
    """Return the further changes for a short code whose loss fails with its paper's values."""
    if loss == "hhf-proxy-anchor":
        options = {"alpha": 8.0, "delta": 0.02}
        return {"loss_options": options, "min_zeta": 1 / 3, "learning_rate": 0.005}
    if loss == "proxy-anchor":
        options = {"alpha": within_searched(bits) * 4 / 3}
        return {"loss_options": options, "beta": 0.001, "proxy_learning_rate": 0.01}
    return {}


def within_searched(bits: int) -> int:
    """Return the nearest of the lengths for which the presets' values were searched."""
    return min(max(bits, 12), 48)
