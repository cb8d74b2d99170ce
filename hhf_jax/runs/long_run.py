"""Naming a short run, before a CPU starts on a long one."""

from hhf_jax import dispatch
from hhf_jax.config.settings import Config

LONG = 1e9  # pixels trained on. Two cores take a ResNet-50 through them in about half an hour
SHORT_FLAGS = "--preset best --image-size 112 --precision bfloat16"
SHORT_SCORE = "an mAP of 0.71 on CIFAR-100 at 12 bits"  # from docs/results.md


def advice(config: Config, steps: int) -> str | None:
    """Return advice for a run that has this many steps to go, if it is long on this device."""
    pixels = steps * config.batch_size * config.image_size**2
    is_finetuning = config.trains_backbone and config.weights != "none"
    if not (is_finetuning and pixels > LONG and dispatch.on_cpu()):
        return None
    return (
        "Fine-tuning is a long run on a CPU: expect hours. Ctrl-C saves it, and the same command "
        f"resumes it. For a short run, give {SHORT_FLAGS}, which trains only a head and gets "
        f"{SHORT_SCORE}."
    )
