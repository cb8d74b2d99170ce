"""`--dry-run` fails wherever the real command would, and writes nothing."""

import pytest

from hhf_jax.data.sources import cifar
from tests import samples
from tests.samples import hhf


def test_it_gives_the_device_the_steps_and_the_downloads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = hhf("train", "--dry-run")
    assert result.status == 0
    assert all(x in result.err for x in ("380 steps", "Device: 4 × cpu", "Downloads: none"))
    assert not list(tmp_path.iterdir())


def test_it_asks_whether_a_data_set_can_be_downloaded(tmp_path, monkeypatch):
    flags = ["train", "--dataset", "cifar100", "--data-dir", tmp_path / "d", "--weights", "none"]
    with samples.serving(tmp_path) as url:
        monkeypatch.setattr(cifar, "HOME", url)
        assert "Cannot download" in hhf(*flags, "--dry-run").err
        (tmp_path / "cifar-100-binary.tar.gz").touch()
        result = hhf(*flags, "--dry-run")
    assert result.status == 0
    assert all(x in result.err for x in ("3,124 steps", "Downloads: cifar100"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out photos", "is not a run"),
        ("--out photos/red/0.png/run", "photos/red/0.png/run"),
        ("--weights nowhere.pth", "no weight file"),
        ("--dataset imagenet100", "--data-dir"),
        ("--dataset photos --preset digits", "Cannot read the image"),
        ("--config own.json", "no code is ever loaded"),
        ("--bits 3", "at least 4 bits"),
    ],
)
def test_it_fails_as_the_real_command_does(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    samples.photos(tmp_path / "photos")
    (tmp_path / "photos" / "red" / "3.png").write_text("no image")
    (tmp_path / "own.json").write_text('{"loss": "python:mine"}')
    for more in (["--dry-run"], []):
        result = hhf("train", *flags.split(), *more)
        assert (result.status, message in result.err) == (2, True), result.err
