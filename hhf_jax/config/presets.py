"""The named recipes, as changes to the defaults in `settings`, which are the paper's."""

from typing import Any

Settings = dict[str, Any]

# `best` and `finetune` share the loss and the head. `docs/method.md` gives the reasons.
CODEWORDS: Settings = {
    "loss": "hhf-proxy-nca",
    "loss_options": {"delta": 0.02},
    "beta": 0.0,
    "proxy_init": "semantic",
    "proxy_learning_rate": None,
    "hidden": (512, 512, 512),
    "dropout": 0.1,
    "code_norm": True,
    "optimizer": "adamw",
    "weight_decay": 0.05,
    "schedule": "warmup-cosine",
    "drop_remainder": True,
}
# They take their rates and lengths from one of these two, by whether the backbone is frozen.
HEAD_ALONE: Settings = {"learning_rate": 0.008, "epochs": 25, "batch_size": 256, "dropout": None}
ALL_LAYERS: Settings = {
    "optimizer": "lamb",
    "learning_rate": 0.005,
    "backbone_rate": 0.5,
    "clip_norm": 1.0,
    "crop": 0.8,
    "statistics": "rebased",
    "head_steps": 1500,
    "refit_head": True,
    "epochs": 3,
    "min_steps": 700,
    "batch_size": 64,
}
# Unless a loss is named, their head learns a wide code, and mixes it into short codewords.
WIDE_BITS = 256
WIDE_HEAD: Settings = {
    "hidden": (1024,),
    "code_norm": False,
    "dropout": 0.05,
    "proxy_learning_rate": 0.0,
}
WIDE_HEAD_STEPS = 300  # at least. A wide code is much quicker to fit than a short one
# Before and after fine-tuning, a wide head is fitted to frozen features as `best` fits it.
WIDE_HEAD_FIT: Settings = {
    "learning_rate": HEAD_ALONE["learning_rate"],
    "batch_size": HEAD_ALONE["batch_size"],
    "schedule": CODEWORDS["schedule"],
    "clip_norm": 0.0,
}
# The last fit of a wide head stops pulling early, and so spends itself on the items still wrong.
# A backbone learns more from a pull that never stops.
FINAL_WIDE_HEAD: Settings = {
    "loss": "hhf-proxy-nca",
    "loss_options": {"zeta": None, "delta": 0.35},
    "min_zeta": 0.0,
    "weight_decay": 0.2,
    "dropout": None,
}
# A pretrained ResNet on tiny images gains most from enlarging them, and so spends its time there.
TINY_IMAGES: Settings = {
    "image_size": 160,
    "first_image_size": 128,
    "freeze_early": True,
    "schedule": "warmup-linear",  # a cosine would leave the largest images almost no rate
}
# A backbone with random weights has no pretraining to protect.
UNTRAINED: Settings = {
    "optimizer": "adamw",
    "backbone_rate": 1.0,
    "statistics": "batch",
    "head_steps": 0,
    "refit_head": False,
    "epochs": 4,
}
# Their ResNet-50 starts from these weights, which do better than torchvision's, the paper's.
RESNET50: Settings = {
    "weights": "hf-hub:timm/resnet50.a1_in1k@767268603ca0cb0bfe326fa87277f19c419566ef",
    "resampling": "bicubic",
}


def for_loss(loss: Any, bits: int) -> Settings:
    """Return what `best` and `finetune` change for a loss whose paper's values fail with them."""
    if loss == "hhf-proxy-anchor":
        options = {"alpha": 8.0, "delta": 0.02}
        return {"loss_options": options, "min_zeta": 1 / 3, "learning_rate": 0.005}
    if loss == "proxy-anchor":
        options = {"alpha": within_searched(bits) * 4 / 3}
        return {"loss_options": options, "beta": 0.001, "proxy_learning_rate": 0.01}
    return {}


def least_head_steps(bits: int, wide_bits: int) -> int:
    """Return `min_steps` for a head alone. A short code is slow to fit, and a long one overfits."""
    return WIDE_HEAD_STEPS if wide_bits else 28_800 // within_searched(bits)


def within_searched(bits: int) -> int:
    """Return the nearest of the lengths for which the presets' values were searched."""
    return min(max(bits, 12), 48)


WITH_CODEWORDS: dict[str, Settings] = {
    "finetune": {**CODEWORDS, "backbone": "resnet50", "freeze": False},
    "best": {**CODEWORDS, "backbone": "dinov2_small", "freeze": True},
}
PRESETS: dict[str, Settings] = {
    **WITH_CODEWORDS,
    "paper": {},
    "digits": {
        "backbone": "small_cnn",
        "flip": False,
        "hidden": (128,),
        "proxy_init": "codebook",
        "learning_rate": 0.01,
        "schedule": "cosine",
        "epochs": 20,
        "drop_remainder": True,
    },
}
