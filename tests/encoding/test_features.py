import numpy as np
import pytest

from hhf_jax.data import images
from hhf_jax.data.items import ImageFiles
from hhf_jax.encoding.features import cached_features
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import initialise
from tests import samples
from tests.samples import TINY, train


def test_features_are_cached_resumed_and_never_stale(tmp_path, monkeypatch):
    samples.photos(tmp_path / "photos", 80)
    read, seen = images.read, []

    def counting(path, size):
        seen.append(size)
        if len(seen) == 300 and not (tmp_path / "0" / "metrics.json").exists():
            raise KeyboardInterrupt
        return read(path, size)

    def decoded(name, **settings):
        before = seen.count(8)
        train(tmp_path / "photos", tmp_path / name, **TINY, freeze=True, **settings)
        return seen.count(8) - before

    monkeypatch.setattr(images, "read", counting)
    monkeypatch.setattr("hhf_jax.data.batches.prefetch", lambda work, tasks, _: map(work, tasks))
    with pytest.raises(KeyboardInterrupt):
        decoded("0")
    assert decoded("0") == 320 - 256
    assert decoded("another loss", loss="proxy-anchor") == 0
    assert decoded("other weights", seed=1) == 320
    samples.picture("blue").save(tmp_path / "photos" / "red" / "0.png")
    assert decoded("a changed image") == 1


def test_a_changed_set_inherits_features_and_replaces_the_old_cache(tmp_path, monkeypatch):
    samples.photos(tmp_path / "photos", 5)
    files = sorted(map(str, tmp_path.glob("photos/*/*")))
    variables = initialise(BACKBONES["small_cnn"].module, np.zeros((1, 8, 8, 3), "f4"), 0)

    def features(cache, paths):
        monkeypatch.setenv("HHF_CACHE", str(tmp_path / cache))
        rows = np.arange(len(paths))
        found = cached_features(ImageFiles(paths), rows, BACKBONES["small_cnn"], variables, 8).read(
            rows, 0
        )
        return found, len(list(tmp_path.glob(f"{cache}/features/*/features.npy")))

    features("warm", files[1:])
    samples.picture("blue").save(files[3])
    found, caches = features("warm", files[::-1])
    np.testing.assert_array_equal(found, features("cold", files[::-1])[0])
    assert caches == 1
    assert features("warm", files[:5])[1] == 2  # a subset does not evict the whole
