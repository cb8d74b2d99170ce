"""Weights as people name them: hub names, folders, shards and other libraries' tensor names."""

import errno
import hashlib
import http.server
import json
import re
import shutil
import threading
from unittest import mock

import numpy as np
import pytest
import safetensors.numpy
from huggingface_hub import constants

import hhf_jax
from hhf_jax import InputError
from hhf_jax.models import hub, tensor_names, weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.runs.configuring import make_config
from tests import samples
from tests.golden.seeded_weights import TRANSFORMERS, seeded_state_dict

RESNET = {name: np.atleast_1d(x) for name, x in seeded_state_dict("resnet18").items()}
STATED = {"interpolation": "lanczos", "mean": [0.1, 0.2, 0.3], "std": [0.5, 0.5, 0.25]}
TIMM = {"architecture": "resnet18", "pretrained_cfg": STATED}
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 4\n"


def model_folder(folder, config=TIMM, **files):
    folder.mkdir(parents=True)
    safetensors.numpy.save_file(RESNET, folder / "model.safetensors")
    for name, content in (files | {"config": config}).items():
        if content is not None:
            (folder / f"{name}.json").write_text(json.dumps(content))
    return folder


def config_for(source, **settings):
    return make_config({"dataset": "cifar100", "weights": source, **settings})


def assert_loads(source):
    config = config_for(source)
    found = weights.load_backbone(config.backbone, config.weights)
    np.testing.assert_equal(found, weights.backbone_variables("resnet18", RESNET, "seeded"))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A hub on loopback with one model, `owner/tiny`. It answers `status` if that is set."""
    folder = model_folder(tmp_path / "served")

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            server.requests.append(self.path)  # before the answer, which the test waits for
            repository, _, rest = self.path[1:].partition("/resolve/")
            path = folder / rest.partition("/")[2]
            missing = "RepoNotFound" if repository != "owner/tiny" else "EntryNotFound"
            found = repository == "owner/tiny" and path.is_file() and not server.status
            if rest.startswith("wrong/"):
                missing, found = "RevisionNotFound", False
            self.content = path.read_bytes() if found else b""
            self.send_response(server.status or (200 if found else 404))
            headers = {"ETag": hashlib.sha1(self.content).hexdigest(), "X-Repo-Commit": "1" * 40}
            headers |= {} if found or server.status else {"X-Error-Code": missing}
            for name, value in (headers | {"Content-Length": len(self.content)}).items():
                self.send_header(name, str(value))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(self.content)

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.status, server.requests, server.folder = None, [], folder
    url = f"http://127.0.0.1:{server.server_port}"
    template = url + "/{repo_id}/resolve/{revision}/{filename}"
    settings = {"ENDPOINT": url, "HUGGINGFACE_CO_URL_TEMPLATE": template, "HF_HUB_OFFLINE": False}
    for name, value in (settings | {"HF_HUB_CACHE": str(tmp_path / "hub")}).items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("owner/a.b", "hf-hub:owner/a.b"),
        ("hf-hub:owner/a@refs/pr/1", "hf-hub:owner/a@refs/pr/1"),
        ("hf://owner/a", "hf-hub:owner/a"),
        ("https://huggingface.co/owner/a/tree/main", "hf-hub:owner/a@main"),
        ("hf-hub:runs/a", "hf-hub:runs/a"),
        ("runs/misspelt", "None"),
        ("owner/a.safetensors", "None"),
        ("./a", "None"),
        ("/owner/a", "None"),
        ("~/a", "None"),
    ],
)
def test_hub_names_are_told_from_paths(tmp_path, monkeypatch, text, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    assert str(hub.parse(text)) == expected


def test_a_run_keeps_its_publisher_s_preprocessing_and_needs_the_hub_no_more(
    mirror, tmp_path, no_reports
):
    samples.photos(tmp_path / "photos", per_class=3)
    small = {"weights": "owner/tiny", "image_size": 16, "loss": "lsh", "bits": 8}
    run = hhf_jax.train(tmp_path / "photos", tmp_path / "run", **small)
    mirror.requests.clear()
    assert_loads("owner/tiny")
    shutil.rmtree(tmp_path / "hub")
    assert hhf_jax.evaluate(run.folder)["map"] == run.scores["map"]
    assert not mirror.requests

    picture = samples.Image.fromarray(np.random.RandomState(0).randint(0, 256, (5, 5, 3), "u1"))
    pixels = np.asarray(picture.resize((16, 16), samples.Image.Resampling.LANCZOS))[None]
    inputs = ((pixels / 255 - STATED["mean"]) / STATED["std"]).astype("f4")
    encoder = hhf_jax.load(run.folder)
    body = {kind: tree["body"] for kind, tree in encoder.variables.items()}
    features = hhf_jax.dispatch.kernel(lambda v, x: BACKBONES["resnet18"].module.apply(v, x))(
        body, inputs
    )
    head = encoder.variables["params"]["head"]["output"]
    expected = features @ head["kernel"] + head["bias"]
    np.testing.assert_allclose(encoder.encode(picture), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("owner/other", None, "(?i)repository not found"),
        ("owner/tiny@wrong", None, "(?i)revision not found"),
        ("owner/tiny", 403, "HF_TOKEN"),
    ],
)
def test_a_dry_run_says_why_the_hub_fails(mirror, name, status, message):
    mirror.status = status
    result = samples.hhf("train", "--weights", name, "--dry-run")
    assert result.status == 2 and re.search(message, result.err)


@pytest.mark.parametrize(
    "command",
    ["train --preset best", "train --preset finetune --dry-run", "index photos --out photos.index"],
)
def test_an_unreachable_hub_is_one_error_and_never_another_model(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    samples.photos(tmp_path / "photos", 1)
    result = samples.hhf(*command.split())
    assert (result.status, result.err.count("error:")) == (2, 1)
    assert re.search("Cannot get.*give --weights a downloaded copy's folder", result.err)
    assert not list(tmp_path.rglob("*.json"))


def test_a_hub_that_fails_once_is_asked_again_and_the_commit_is_kept(mirror, monkeypatch):
    mirror.status = 503
    monkeypatch.setattr("time.sleep", lambda _: setattr(mirror, "status", None))
    assert config_for("owner/tiny").weights == "hf-hub:owner/tiny@" + "1" * 40


def test_a_cached_model_without_a_config_opens_offline(mirror, monkeypatch):
    (mirror.folder / "config.json").unlink()
    assert_loads("owner/tiny")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert_loads("owner/tiny")


def test_a_full_disk_is_not_called_a_network_fault(mirror, monkeypatch):
    full = OSError(errno.ENOSPC, "No space left on device")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", mock.Mock(side_effect=full))
    assert "Free some space" in samples.hhf("train", "--weights", "owner/tiny").err


@pytest.mark.parametrize("how", [{"do_rescale": False}, {"rescale_factor": 1}])
def test_a_publisher_s_rescaling_is_followed(tmp_path, how):
    config = {"model_type": "resnet", "depths": [2, 2, 2, 2], "layer_type": "basic"}
    stated = {"image_mean": 120, "image_std": 60} | how
    backbone = (
        config_for(model_folder(tmp_path / "m", config, preprocessor_config=stated))
        .architecture()
        .body()
    )
    np.testing.assert_allclose(backbone.normalise(np.full((1, 1, 1, 3), 240)), 2, 1e-6)


def test_a_download_is_announced_by_a_dry_run_and_by_the_run(mirror, tmp_path, no_reports):
    flags = ["train", "--weights", "owner/tiny", "--loss", "lsh", "--out", tmp_path / "run"]
    flags += ["--image-size", 32, "--dataset", tmp_path / "photos"]
    samples.photos(tmp_path / "photos")
    assert "Downloads: owner/tiny from" in samples.hhf(*flags, "--dry-run").err
    assert "Downloading model.safetensors of owner/tiny" in samples.hhf(*flags).err
    assert "Downloads: none" in samples.hhf(*flags, "--dry-run").err


def test_shards_load_from_the_hub_and_from_a_folder(mirror):
    (mirror.folder / "model.safetensors").unlink()
    places = {name: f"model-{number % 2}.safetensors" for number, name in enumerate(RESNET)}
    for shard in set(places.values()):
        own = {name: x for name, x in RESNET.items() if places[name] == shard}
        safetensors.numpy.save_file(own, mirror.folder / shard)
    (mirror.folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
    assert_loads("owner/tiny")
    assert_loads(mirror.folder)
    (mirror.folder / "model-1.safetensors").unlink()
    with pytest.raises(InputError, match=r"model-1\.safetensors, which is missing"):
        assert_loads(mirror.folder)


def test_with_no_config_the_tensors_tell_the_backbone(tmp_path):
    folder = model_folder(tmp_path / "model", None)
    assert_loads((folder / "model.safetensors").rename(folder / "mine.safetensors"))
    assert_loads(folder)


def test_a_transformers_folder_brings_its_preprocessor(tmp_path):
    config = {"model_type": "resnet", "depths": [2, 2, 2, 2], "layer_type": "basic"}
    stated = {"resample": 3, "image_mean": [0.5] * 3, "image_std": 0.25}
    folder = model_folder(tmp_path / "model", config, preprocessor_config=stated)
    backbone = config_for(folder).architecture().body()
    assert backbone.preprocessing_identity == ("bicubic", (127.5,) * 3, (63.75,) * 3)
    assert config_for(folder, resampling="box").architecture().body().resampling == "box"
    with pytest.raises(InputError, match="holds a resnet18, not a resnet50"):
        config_for(folder, backbone="resnet50")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("config.json", '{"architecture": "convnext_tiny"}', r"\(convnext_tiny\) is not built in"),
        ("config.json", '{"model_type": "resnet", "depths": [3, 4, 23, 3]}', "not at this size"),
        (
            "config.json",
            '{"architecture": "resnet18", "model_args": {"act_layer": 1}}',
            "act_layer",
        ),
        ("config.json", "[1", "Cannot read .*config.json"),
        ("config.json", '{"architecture": "resnet18", "mean": [1], "std": [0]}', "no means and"),
        ("model.safetensors", POINTER, "Git LFS pointer"),
    ],
)
def test_a_dry_run_names_what_is_wrong_with_a_folder(tmp_path, name, content, message):
    (model_folder(tmp_path / "model") / name).write_text(content)
    result = samples.hhf("train", "--weights", tmp_path / "model", "--dry-run")
    assert result.status == 2 and re.search(message, result.err)


def test_the_names_of_dinov2_s_authors_and_of_transformers_5_are_translated():
    ours = {
        name: np.full(3, number)
        for number, name in enumerate(TRANSFORMERS["dinov2_small"]["tensors"])
    }
    theirs = {
        "cls_token": ours["embeddings.cls_token"],
        "mask_token": ours["embeddings.mask_token"],
        "pos_embed": ours["embeddings.position_embeddings"],
    }
    layers = {"norm1": "norm1", "norm2": "norm2", "attn.proj": "attention.output.dense"}
    layers |= {"mlp.fc1": "mlp.fc1", "mlp.fc2": "mlp.fc2"}
    for kind in ("weight", "bias"):
        theirs[f"patch_embed.proj.{kind}"] = ours[f"embeddings.patch_embeddings.projection.{kind}"]
        theirs[f"norm.{kind}"] = ours[f"layernorm.{kind}"]
        for number in range(12):
            block, layer = f"blocks.{number}", f"encoder.layer.{number}"
            theirs |= {
                f"{block}.{a}.{kind}": ours[f"{layer}.{b}.{kind}"] for a, b in layers.items()
            }
            theirs |= {
                f"{block}.ls{n}.gamma": ours[f"{layer}.layer_scale{n}.lambda1"] for n in "12"
            }
            roles = [f"{layer}.attention.attention.{r}.{kind}" for r in ("query", "key", "value")]
            theirs[f"{block}.attn.qkv.{kind}"] = np.concatenate([ours[name] for name in roles])
    np.testing.assert_equal(tensor_names.translated(theirs), ours)

    def newer(name):
        name = re.sub(r"attention\.(q|k|v)(uery|ey|alue)", r"\1_proj", name)
        return name.replace("attention.output.dense", "attention.o_proj")

    np.testing.assert_equal(tensor_names.translated({newer(n): x for n, x in ours.items()}), ours)


def test_the_resnet_names_of_transformers_are_translated():
    names = {
        "embedder.embedder.convolution.weight": "conv1.weight",
        "encoder.stages.0.layers.1.layer.2.normalization.bias": "layer1.1.bn3.bias",
        "encoder.stages.3.layers.0.shortcut.convolution.weight": "layer4.0.downsample.0.weight",
        "encoder.stages.3.layers.0.shortcut.normalization.bias": "layer4.0.downsample.1.bias",
    }
    assert [*tensor_names.translated(dict.fromkeys(names))] == [*names.values()]


def test_a_stored_config_follows_other_weights(tmp_path):
    first = config_for(model_folder(tmp_path / "model"), preset="best")
    (tmp_path / "config.json").write_text(json.dumps(first.to_json()))
    assert make_config({"config": tmp_path / "config.json"}) == first
    plain = make_config({"config": tmp_path / "config.json", "backbone": "dinov2_small"})
    assert plain == make_config({"dataset": "cifar100", "preset": "best"})


def test_a_stated_filter_is_used_in_any_case_and_an_unknown_one_is_refused(tmp_path):
    def stating(name):
        config = TIMM | {"pretrained_cfg": STATED | {"interpolation": name}}
        return config_for(model_folder(tmp_path / name, config))

    assert stating("Bicubic").resampling == "bicubic"
    with pytest.raises(InputError, match="its filter 'spline' is none of"):
        stating("spline")
