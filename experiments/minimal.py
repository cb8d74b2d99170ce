"""HHF as the paper trains it (Algorithm 1), from the public parts of hhf_jax alone.

    python experiments/minimal.py --classes 10 --per-class 100 --image-size 64 --epochs 10

With no flags, this is the paper's recipe for a ResNet-50 on all of CIFAR-100, which needs a GPU.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp

import hhf_jax
from hhf_jax import losses, metrics, models, optim, training

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data-dir", help="where CIFAR-100 is, or is downloaded to")
parser.add_argument("--classes", type=int, default=100, help="use only the first classes")
parser.add_argument("--per-class", type=int, default=500, help="training images of each")
parser.add_argument("--weights", default="timm/resnet50.tv_in1k")
parser.add_argument("--bits", type=int, default=48)
parser.add_argument("--image-size", type=int, default=224)
parser.add_argument("--batch-size", type=int, default=85)
parser.add_argument("--epochs", type=int, default=100)
parser.add_argument("--out", type=Path, default="runs/minimal", help="the checkpoints' folder")


def train(model: Any, images: Any, labels: Any, args: argparse.Namespace) -> training.TrainState:
    steps_per_epoch = -(-len(images) // args.batch_size)

    def sgd(rate: float) -> optax.GradientTransformation:
        halving = optax.exponential_decay(rate, 10 * steps_per_epoch, 0.5, staircase=True)
        return optax.chain(optax.add_decayed_weights(5e-4), optax.sgd(halving, momentum=0.9))

    # Start from a pretrained backbone, a random hash layer, and a random proxy for each class.
    key = jax.random.key(0)
    variables = models.load_pretrained(model, args.weights, key)
    proxies = optim.init_proxies(jax.random.fold_in(key, 1), args.classes, args.bits)
    optimizer = optax.chain(sgd(0.001), optim.track_proxies(proxies, sgd(0.01)))
    state = training.TrainState.create(variables, optimizer)

    # Each step computes a batch's codes, and then descends the metric loss with the hinge, plus
    # beta times the quantisation loss. The hinge's zeta follows from the proxies' shape.
    augment = training.Augmentation(args.image_size, flip=True)
    loss = losses.hhf_proxy_anchor_loss
    step = training.make_train_step(model, loss, optimizer, beta=0.001, augment=augment)
    for batch in training.batches(images, labels, args.batch_size, args.epochs):
        state, logs = step(state, *batch)
        if state.step % steps_per_epoch == 0:
            print(f"step {state.step}: loss {logs['loss']:.3f}, accuracy {logs['accuracy']:.2f}")
    return state


def main(args: argparse.Namespace) -> float:
    data = hhf_jax.load_data("cifar100", data_dir=args.data_dir)
    images, labels = first_of_each_class(*data["train"], args.classes, args.per_class)
    queries, query_labels = first_of_each_class(*data["test"], args.classes, 100)
    model = models.HashNetwork(models.ResNet50(), args.bits)
    state = train(model, images, labels, args)

    # The state is a plain pytree. Save it, and go on with what is restored.
    folder = args.out.absolute() / f"step-{state.step}"
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, state, force=True)
        checkpointer.wait_until_finished()
        variables = checkpointer.restore(folder, state).variables

    @jax.jit
    def encode(variables: Any, images: Any) -> Any:
        size = (len(images), args.image_size, args.image_size, 3)
        return model.apply(variables, jax.image.resize(images.astype(float), size, "linear"))

    def codes_of(images: np.ndarray) -> np.ndarray:
        chunks = np.split(images, range(100, len(images), 100))
        return np.concatenate([encode(variables, chunk) for chunk in chunks])

    # As in the paper, the test images search the training images, by Hamming distance.
    ranking = codes_of(queries), codes_of(images), query_labels, labels
    score = float(metrics.mean_average_precision(*ranking, ties="average"))
    print(f"mAP {score:.3f} at {args.bits} bits")
    return score


def first_of_each_class(images: Any, labels: Any, classes: int, count: int) -> tuple[Any, Any]:
    rows = np.sort(np.concatenate([np.flatnonzero(labels == c)[:count] for c in range(classes)]))
    return images[rows], labels[rows]


if __name__ == "__main__":
    main(parser.parse_args())
