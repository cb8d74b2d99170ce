"""TFDS's own CIFAR-100 builder, with real TensorFlow. `make test-tfds` runs this."""

import hashlib
import importlib.util
import os
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from tests import samples
from tests.data.test_named_sources import write_cifar

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("tensorflow"), reason="run make test-tfds"
)
# Python runs this in the preparing process. It points the builder at our server and our archive.
REDIRECT = """
import tensorflow_datasets as tfds
from tensorflow_datasets.image_classification.cifar import Cifar100

tfds.core.utils.gcs_utils._is_gcs_disabled = True
stock = Cifar100._cifar_info.fget
Cifar100._cifar_info = property(lambda self: stock(self)._replace(url={url!r}))
Cifar100.url_infos = {{{url!r}: tfds.download.checksums.UrlInfo({size}, {digest!r}, "c.tar.gz")}}
"""


def test_the_stock_builder_gives_the_items_of_cifar100_and_they_train(tmp_path, monkeypatch):
    """With HHF_TEST_CIFAR100 set to a cifar-100-binary folder, this takes the real images."""
    if real := os.environ.get("HHF_TEST_CIFAR100"):
        folder = Path(real)
    else:
        folder, _ = write_cifar(tmp_path / "made", "cifar100", "binary")
        (folder / "coarse_label_names.txt").write_text("".join(f"c{n}\n" for n in range(20)))
        (folder / "fine_label_names.txt").write_text("".join(f"f{n}\n" for n in range(100)))
    with tarfile.open(archive := tmp_path / "c.tar.gz", "w:gz", compresslevel=1) as file:
        file.add(folder, "cifar-100-binary")
    digest = hashlib.sha256(archive.read_bytes()).hexdigest()
    with samples.serving(tmp_path) as address:
        values = {"url": address + archive.name, "size": archive.stat().st_size, "digest": digest}
        (tmp_path / "sitecustomize.py").write_text(REDIRECT.format(**values))
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        prepared = sources.load(Source("tfds:cifar100", str(tmp_path / "tfds")))

    direct = sources.load(Source("cifar100", str(folder)))
    rows = np.arange(len(direct.labels))
    np.testing.assert_array_equal(prepared.items.read(rows, 32), direct.items.read(rows, 32))
    np.testing.assert_equal(
        (prepared.labels, vars(prepared.split)), (direct.labels, vars(direct.split))
    )
    settings = samples.TINY | {"epochs": 1, "data_dir": tmp_path / "tfds"}
    assert samples.train("tfds:cifar100", tmp_path / "run", **settings)["map"] > 0
    assert "tensorflow" not in sys.modules
