"""`hhf_jax.train` and `hhf_jax.evaluate`, and going from one run to the next."""

import io
import json
import pickle
import shutil
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import hhf_jax
from hhf_jax import InputError, cli
from hhf_jax.config.settings import KEYWORDS
from hhf_jax.runs import checkpoints, opening
from hhf_jax.runs.configuring import make_config
from hhf_jax.system import progress
from tests import samples
from tests.samples import OwnNet, hhf, train, unmasked_loss

pytestmark = pytest.mark.usefixtures("no_reports")
OWN = {"loss": unmasked_loss, "backbone": OwnNet(), "bits": 8, "hidden": (), "epochs": 30}
NAMES = np.array(list(samples.COLOURS) * 10)
IMAGES = np.stack(
    [np.array(samples.picture(name, seed))[:8, :8] for seed, name in enumerate(NAMES)]
)


def final(folder):
    return checkpoints.read(folder / "checkpoints")


@pytest.fixture
def vectors(tmp_path):
    return samples.embeddings(tmp_path / "e.npz")


@pytest.fixture(scope="module")
def own_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    return folder, train((IMAGES, NAMES), folder, **OWN)


def test_the_function_and_the_command_give_one_run(tmp_path, vectors, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = hhf_jax.train(
        vectors, preset="digits", bits=np.int64(12), hidden=[16], alpha=8, set={"delta": 0.1}
    )
    flags = ["--dataset", vectors, "--preset", "digits", "--bits", 12, "--hidden", 16, "--alpha", 8]
    assert "Resuming" in hhf("train", *flags, "--delta", 0.1).err
    printed = hhf("train", *flags, "--set", "delta=0.1", "--out", "command", "--json").out
    np.testing.assert_equal(final(tmp_path / "command"), final(run.folder))
    assert run.scores == json.loads(printed) == hhf_jax.evaluate(run.folder)
    assert run.scores == json.loads((run.folder / "metrics.json").read_text())
    same = {"preset": "digits", "bits": 12, "hidden": (16,)}
    with np.load(vectors) as data:
        train((data["embeddings"], data["labels"]), tmp_path / "arrays", **same, alpha=8, delta=0.1)
    np.testing.assert_equal(final(tmp_path / "arrays"), final(run.folder))


def test_every_flag_of_the_help_is_a_keyword():
    assert set(vars(cli.parse(["train"]))) ^ set(KEYWORDS) == {"out", "json", "dry_run", "command"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bit": 12}, "Did you mean bits"),
        ({"bits": "12"}, "bits must be a whole number"),
        ({"freeze": "no"}, "True or False"),
        ({"backbone": OwnNet}, r"as in MyModule\(\)"),
        ({"backbone": nnx.Linear(3, 3, rngs=nnx.Rngs(0))}, r"nnx\.bridge\.to_linen"),
        ({"dataset": IMAGES}, r"\(inputs, labels\)"),
        ({"dataset": (IMAGES, NAMES[1:])}, "40 inputs and 39 labels"),
        ({"dataset": (np.moveaxis(IMAGES, 3, 1), NAMES)}, "channels last"),
        ({"dataset": (IMAGES / 128 - 1, NAMES)}, "Undo their normalisation"),
        ({"loss": lambda codes, labels: codes.sum(1)}, "Make it one number"),
        ({"loss": lambda codes, labels, proxies, rate: 0}, "Give any other argument a default"),
        ({"backbone": nn.Dense(3)}, "pooling or flattening"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        hhf_jax.train(**{"dataset": "digits", "out": tmp_path / "run"} | given)
    assert not list(tmp_path.iterdir())


def test_arrays_may_be_floats_grey_paths_or_split(tmp_path):
    def read(data):
        return make_config({"dataset": data}).dataset

    np.testing.assert_array_equal(read((IMAGES / 255, NAMES)).items.array, IMAGES)
    np.testing.assert_array_equal(read((IMAGES[..., 0], NAMES)).items.array[..., 2], IMAGES[..., 0])
    files, names = zip(*samples.photos(tmp_path, 2), strict=True)
    assert read(([tmp_path / file for file in files], names)).items.read([0], 8).shape == (
        1,
        8,
        8,
        3,
    )
    parts = {"train": (IMAGES[:30], NAMES[:30]), "test": (IMAGES[30:], NAMES[30:])}
    assert read(parts).split.query.tolist() == list(range(30, 40))


def test_a_user_s_backbone_learns_and_is_asked_for_again(own_run, tmp_path):
    folder, scores = own_run
    assert (scores["map"] > 0.9, scores["loss"]) == (True, "python:unmasked_loss")
    assert hhf_jax.evaluate(folder, (IMAGES, NAMES), backbone=OwnNet()) == scores
    halves = {"train": (IMAGES[:20], NAMES[:20]), "test": (IMAGES[20:], NAMES[20:])}
    assert hhf_jax.evaluate(folder, halves, backbone=OwnNet())["queries"] == 1  # unseen
    for command in (["evaluate", folder], ["index", folder, tmp_path, "--out", tmp_path / "i"]):
        assert "hhf_jax.load(run, backbone=OwnNet())" in hhf(*command).err
    with pytest.raises(InputError, match="arrays in memory"):
        hhf_jax.evaluate(folder, backbone=OwnNet())
    with pytest.raises(InputError, match="does not fit"):
        hhf_jax.load(folder, backbone=OwnNet(width=7))
    encoder = pickle.loads(pickle.dumps(hhf_jax.load(folder, backbone=OwnNet())))
    hhf_jax.Index(encoder).save(tmp_path / "index")
    with pytest.raises(InputError, match="Pass the module again"):
        hhf_jax.Index.open(tmp_path / "index").encoder.encode(IMAGES)
    opened = hhf_jax.Index.open(tmp_path / "index", backbone=OwnNet())
    np.testing.assert_array_equal(opened.encoder.encode(IMAGES), encoder.encode(IMAGES))


def test_edited_code_is_not_taken_for_the_code_that_trained(own_run, capsys):
    folder, scores = own_run
    assert train((IMAGES, NAMES), folder, **OWN) == scores

    def edited(codes, labels, proxies, temperature=2.0):
        return unmasked_loss(codes, labels, proxies, temperature) + 0.01 * jnp.abs(codes).mean()

    edited.__name__ = "unmasked_loss"
    for change in ({"loss": edited}, {"backbone": OwnNet(slope=0.1)}):
        with pytest.raises(InputError, match="computes something else"):
            train((IMAGES, NAMES), folder, **OWN | change)
    hhf_jax.load(folder, backbone=OwnNet(slope=0.1))
    assert "does not compute what" in capsys.readouterr().err


def test_statistics_that_devices_cannot_share_are_refused(tmp_path):
    class Centring(nn.Module):
        @nn.compact
        def __call__(self, x, train=False):
            mean = self.variable("batch_stats", "mean", jnp.zeros, x.shape[1])
            mean.value = x.mean(0) if train else mean.value
            return x - mean.value

    with pytest.raises(InputError, match="BatchNorm or LayerNorm, or one device"):
        train((IMAGES.mean((1, 2)), NAMES), tmp_path, backbone=Centring(), bits=8)


class Bridged(nnx.Module):
    def __init__(self, norm, rngs):
        self.linear, self.norm = nnx.Linear(3, 6, rngs=rngs), norm(6, rngs=rngs)

    def __call__(self, x):
        return self.norm(self.linear(x.mean((1, 2))))


def test_an_nnx_backbone_trains_through_the_bridge_and_its_batch_norm_is_refused(tmp_path):
    backbone = nnx.bridge.to_linen(Bridged, nnx.LayerNorm)
    images = list(IMAGES / 255)
    assert (
        train((images, NAMES), tmp_path, **OWN | {"backbone": backbone}, learning_rate=0.05)["map"]
        > 0.9
    )
    codes = hhf_jax.load(tmp_path, backbone=backbone).encode(images)
    assert hhf_jax.metrics.mean_average_precision(codes, codes, NAMES, NAMES) > 0.9
    switched_off = partial(nnx.BatchNorm, use_running_average=True)
    make_config({"backbone": nnx.bridge.to_linen(Bridged, switched_off)})
    with pytest.raises(InputError, match="NNX BatchNorm"):
        make_config({"backbone": nnx.bridge.to_linen(Bridged, nnx.BatchNorm)})


def test_a_user_s_pretrained_backbone_can_be_frozen(tmp_path):
    variables = OwnNet().init(jax.random.key(5), np.zeros((1, 8, 8, 3)))
    loss = partial(unmasked_loss, temperature=1.0)
    train((IMAGES, NAMES), tmp_path, **OWN | {"loss": loss}, weights=variables, freeze=True)
    found = hhf_jax.load(tmp_path, backbone=OwnNet()).variables
    jax.tree.map(np.testing.assert_array_equal, found["params"]["body"], variables["params"])


def test_config_json_holds_the_values_used_and_repeats_a_run(tmp_path, vectors):
    scores = train(vectors, tmp_path / "first", bits=12, hidden=(16,), min_steps=60)
    stored = json.loads((tmp_path / "first" / "config.json").read_text())
    assert stored["loss_options"]["zeta"] == max(hhf_jax.losses.zeta(256, 8), 0)
    assert (stored["epochs"], stored["batch_size"], stored["top_n"]) == (60, 216, 216)
    assert scores["protocol_name"] == "standard"
    assert (
        hhf(
            "train", "--config", tmp_path / "first" / "config.json", "--out", tmp_path / "second"
        ).status
        == 0
    )
    np.testing.assert_equal(final(tmp_path / "second"), final(tmp_path / "first"))
    changed = make_config(
        {"config": tmp_path / "first", "dataset": "digits", "loss": "dch", "seed": 3}
    )
    assert (changed.bits, changed.hidden, changed.seed) == (12, (16,), 3)
    assert (changed.backbone, changed.image_size) == ("dinov2_small", 224)
    assert set(changed.loss_options) == {"gamma", "quantization"}
    stored["epochs"], stored["loss_options"]["delta"] = 5, 0.1
    (tmp_path / "edited.json").write_text(json.dumps(stored))
    edited = make_config({"config": tmp_path / "edited.json"})
    assert (edited.epochs, edited.loss_options) == (5, {"zeta": None, "delta": 0.1})


def test_config_takes_yaml(tmp_path):
    (path := tmp_path / "c.yaml").write_text("# short\nlearning_rate: 1e-4\nhidden: [8, 4]\n")
    assert make_config({"config": path}) == make_config({"learning_rate": 0.0001, "hidden": (8, 4)})
    path.write_text("bits: [")
    with pytest.raises(InputError, match="cannot be read"):
        make_config({"config": path})


def test_embeddings_train_alike_wherever_their_centre_lies(tmp_path, vectors):
    x, y = np.load(vectors).values()
    for name, shift in (("near", 0), ("far", 128)):
        train((x + shift, y), tmp_path / name, **samples.HEAD, dropout=0.1, epochs=3)
    near, far = hhf_jax.load(tmp_path / "near"), hhf_jax.load(tmp_path / "far")
    np.testing.assert_allclose(far.encode(x + 128), near.encode(x), atol=0.01)


def test_a_setting_that_was_given_outlasts_another_preset_though_it_was_the_default(
    tmp_path, vectors
):
    train(vectors, run := tmp_path / "run", bits=8, hidden=(), epochs=1, dropout=0.1)
    stored = json.loads((run / "config.json").read_text())
    assert stored["given"] == ["bits", "dataset", "dropout", "epochs", "hidden"]
    changed = make_config({"config": run, "preset": "paper"})
    assert (changed.dropout, changed.optimizer) == (0.1, "sgd")


@pytest.mark.parametrize(
    ("first", "change"),
    [
        ({"preset": "finetune", "seed": 2}, {"backbone": "dinov2_small"}),
        ({"preset": "finetune"}, {"weights": "none"}),
        ({"preset": "finetune", "epochs": 4}, {}),
        ({"preset": "best", "loss": "itq"}, {"loss": "hhf-proxy-anchor"}),
        ({"preset": "best", "loss": "csq", "hidden": (8,)}, {"loss": "dhn"}),
        ({"bits": 16, "freeze": False}, {"freeze": True}),
        ({"label_column": "kind"}, {"dataset": "t.csv"}),
        ({"loss": unmasked_loss, "backbone": OwnNet(), "dataset": (IMAGES, NAMES)}, None),
        ({"dataset": (IMAGES[:, 0, 0], NAMES)}, None),
    ],
)
def test_a_config_and_a_change_equal_the_first_settings_with_that_change(tmp_path, first, change):
    first, change = {"dataset": "t.csv"} | first, first if change is None else change
    (tmp_path / "c.json").write_text(json.dumps(make_config(first).to_json()))
    found = make_config({"config": tmp_path / "c.json"} | change)
    assert found.to_json() == make_config(first | change).to_json()


def test_whatever_differs_gets_another_default_folder():
    def folder(data=(IMAGES, NAMES), **given):
        config = make_config({"dataset": data, **given})
        return opening.default_folder(config, config.dataset)

    def warming(weight):
        return lambda codes, labels, step, k=2: weight * jnp.minimum(step, 9) * codes[:k].sum()

    halves = {"train": (IMAGES[:20], NAMES[:20]), "test": (IMAGES[20:], NAMES[20:])}
    cases = [{}, {"data": halves}, {"data": (IMAGES[::-1], NAMES)}]
    cases += [{"backbone": OwnNet(dropout=rate)} for rate in (0.2, 0.5)]
    cases += [{"loss": warming(weight), "set": {"k": 3}} for weight in (1, 2)]
    assert len({folder(**case) for case in cases}) == len(cases)


def test_a_run_starts_from_an_earlier_one_s_network(tmp_path, photo_run, capsys):
    run, photos = photo_run
    files = sorted(photos.glob("*/*"))
    train(photos, tmp_path / "same", weights=run, preset="digits", epochs=0)
    np.testing.assert_array_equal(
        hhf_jax.load(tmp_path / "same").encode(files), hhf_jax.load(run).encode(files)
    )
    np.testing.assert_equal(*(checkpoints.proxies_in(final(f)) for f in (tmp_path / "same", run)))
    train(photos, tmp_path / "longer", weights=run, bits=16, epochs=0)
    assert "The head's output start anew" in capsys.readouterr().err
    bodies = (hhf_jax.load(f).variables["params"]["body"] for f in (tmp_path / "longer", run))
    jax.tree.map(np.testing.assert_array_equal, *bodies)


def test_a_run_on_embeddings_starts_from_an_earlier_one_s_head_and_centre(tmp_path, vectors):
    x, y = np.load(vectors).values()
    train(vectors, first := tmp_path / "first", **samples.HEAD, epochs=2)
    train((x + 1, y), tmp_path / "same", weights=first, preset="digits", epochs=0)
    codes = (hhf_jax.load(folder).encode(x) for folder in (first, tmp_path / "same"))
    np.testing.assert_array_equal(*codes)


def test_a_run_is_scored_on_other_data_and_says_so(tmp_path, photo_run, vectors):
    for path, _ in samples.photos(tmp_path / "others", 10, names=("a", "b", "c")):
        samples.picture("grey", list(path.encode())).save(tmp_path / "others" / path)
    result = hhf("evaluate", photo_run[0], "--dataset", tmp_path / "others", "--json")
    assert "This is other data" in result.err
    scores = json.loads(result.out)
    assert scores == hhf_jax.evaluate(photo_run[0], tmp_path / "others")
    assert (scores["dataset"], scores["trained_on"], scores["database"]) == ("others", "photos", 27)
    assert "takes images" in hhf("evaluate", photo_run[0], "--dataset", vectors).err


def test_what_a_run_trained_on_is_never_a_query_of_other_data(tmp_path, photo_run):
    run, photos = photo_run
    samples.photos(tmp_path / "set" / "train", names=[x.name for x in photos.iterdir()])
    for number, path in enumerate(sorted(tmp_path.glob("set/train/*/*"))):
        samples.picture("grey", 100 + number).save(path)
    shutil.copytree(photos, tmp_path / "set" / "test")
    assert hhf_jax.evaluate(run, tmp_path / "set")["queries"] == 4  # of 24, the run's own
    with pytest.raises(InputError, match="trained on every query"):
        hhf_jax.evaluate(run, photos, protocol="validation")


def test_a_notebook_gets_one_bar_that_redraws_in_place(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr("sys.stderr", stream)
    with progress.bar("outer", 2, "step"), progress.bar("inner", 2, "step") as inner:
        inner.refresh()
    assert stream.getvalue().startswith("\rinner")
    assert not {"\n", "\x1b"} & set(stream.getvalue())


def test_only_an_automatic_setting_of_a_loss_may_be_none():
    with pytest.raises(hhf_jax.InputError, match="cannot work out margin"):
        make_config({"loss": "orthohash", "set": {"margin": None}})
