"""Two recipes on frozen EfficientNet-Lite0, which are cheap enough to compare many things under."""

from experiments.jobs import Settings

LITE0: Settings = {"backbone": "efficientnet_lite0", "freeze": True}
# The paper's loss and optimizer, with one hidden layer.
SGD: Settings = {
    "preset": "paper", "hidden": (512,), "learning_rate": 0.02, "schedule": "cosine", "epochs": 20,
    "drop_remainder": True,
}  # fmt: skip
# The head and the codewords of `best`, with OrthoHash's loss.
COSINE_MARGIN: Settings = {
    "preset": "best", "loss": "orthohash", "loss_options": {"scale": None, "margin": 0.3},
    "proxy_init": "semantic", "dropout": 0.2, "learning_rate": 0.003, "epochs": 15,
    "min_steps": 600,
}  # fmt: skip
