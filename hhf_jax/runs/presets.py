"""The named recipes, as changes to `Config`'s defaults. A released preset never changes."""

from typing import Any

_FROZEN = {
    "backbone": "efficientnet_lite0",
    "freeze": True,
    "backbone_rate": 0.1,
    "schedule": "cosine",
    "drop_remainder": True,
}
_CODEWORDS = {
    "loss": "orthohash",
    "loss_options": {"scale": None, "margin": 0.3},
    "beta": 0.0,
    "proxy_init": "semantic",
    "proxy_learning_rate": 0.0,
    "hidden": (512, 512, 512),
    "dropout": 0.2,
    "code_norm": True,
    "optimizer": "adamw",
    "learning_rate": 0.003,
    "weight_decay": 0.05,
    "schedule": "warmup-cosine",
    "min_steps": 600,
    "drop_remainder": True,
}
ALL_LAYERS = {  # these also apply to `best` under `--no-freeze`
    "crop": 0.8,
    "statistics": "rebased",
    "backbone_rate": 0.2,
    "clip_norm": 1.0,
    "head_steps": 1500,
    "refit_head": True,
    "epochs": 4,
    "batch_size": 64,
}
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "cpu": {**_FROZEN, "hidden": (512,), "learning_rate": 0.02, "epochs": 20},
    "tuned": {**_FROZEN, **_CODEWORDS, "epochs": 15, "batch_size": 256},
    "finetune": {
        **_CODEWORDS,
        **ALL_LAYERS,
        "backbone": "efficientnet_lite0",
    },
    "best": {
        **_FROZEN,
        **_CODEWORDS,
        "backbone": "dinov2_small",
        "loss": "hhf-proxy-anchor",
        "loss_options": {"alpha": 8.0, "delta": 0.02},
        "min_zeta": 1 / 3,
        "proxy_learning_rate": None,
        "dropout": 0.1,
        "learning_rate": 0.005,
        "epochs": 25,
        "batch_size": 256,
    },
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
