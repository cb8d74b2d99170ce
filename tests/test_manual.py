"""The manual's commands and programs run, on tiny data and a tiny network, and its links lead on.

Its `pycon` blocks are doctests, and `test_databases.py` runs the recipes for other engines.
"""

import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest

import hhf_jax
from hhf_jax import cli
from hhf_jax.config.presets import PRESETS
from tests import samples
from tests.data.test_named_sources import write_cifar

MANUAL = [samples.ROOT / "README.md", *sorted(samples.ROOT.glob("docs/*.md"))]

PAGES = [page for page in MANUAL if page.stem != "databases"]
# These wait for a browser, a cluster, a GPU or a grid of 72 runs, so they are only parsed.
UNENDING = ("serve", "--distributed", "--coordinator", "paper", "hhf-dhn")


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block):
    """The arguments of each `hhf` command in a block, also where another program starts it."""
    for line in block.replace("python experiments/run.py", "hhf train").splitlines():
        words = shlex.split(line.partition("|")[0], comments=True)
        words = [part for word in words for part in (word.split() if "hhf " in word else [word])]
        if "hhf" in words:
            yield words[words.index("hhf") + 1 :]


@pytest.fixture
def reader(tmp_path, monkeypatch, photo_run):
    """A working folder with the files that the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("hhf_jax.photos.model_choice.BACKBONE", "efficientnet_lite0")
    monkeypatch.setattr("hhf_jax.photos.model_choice.IMAGE_SIZES", {"efficientnet_lite0": 32})
    tiny = PRESETS["digits"] | {"epochs": 1, "wide_bits": 0}
    for name in ("best", "finetune", "digits"):
        monkeypatch.setitem(PRESETS, name, tiny)
    monkeypatch.setattr("hhf_jax.config.presets.adapted", lambda case: tiny)
    rows = samples.photos(tmp_path / "photos", names=("albums", "shoes", "hats"))
    (tmp_path / "labels.csv").write_text("".join(f"{path},{label}\n" for path, label in rows))
    shutil.copytree("photos", "other_photos", ignore=shutil.ignore_patterns("hats"))
    for number, path in enumerate(sorted(tmp_path.glob("other_photos/*/*"))):
        samples.picture("grey", 100 + number).save(path)
    (tmp_path / "mine.py").write_text("from tests.samples import unmasked_loss as soft_hinge")
    vectors = np.random.default_rng(0).normal(size=(40, 8))
    np.savez("products.npz", embeddings=vectors, sku=[f"p{n}" for n in range(40)])
    np.save("queries.npy", vectors[:2])
    for name in ("query", "a", "b"):
        samples.picture("red").save(f"{name}.jpg")
    return lambda: shutil.copytree(photo_run[0], "runs/mine")


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run(page, reader, no_reports, request):
    if "load_pretrained(model, " in "".join(block for _, block in blocks(page)):
        request.getfixturevalue("real_hub")("timm/resnet50.a1_in1k")
    if "--out runs/mine" not in page.read_text():
        reader()
    names = {"hhf_jax": hhf_jax, "codes": np.eye(4, 12) - 0.1, "labels": np.arange(4) % 2}
    names["proxies"] = names["codes"]
    for language, block in blocks(page):
        block = block.replace("cifar100", "other_photos").replace("16 32 --seeds 3", "16")
        block = re.sub(r"--dataset (scenes.csv|grocery)", "--dataset labels.csv", block)
        block = block.replace("image_size=224", "image_size=16")
        if language == "python":
            exec(block, names)
            continue
        for arguments in commands(block):
            assert cli.parse(arguments).command.__name__ == arguments[0]
            if not set(UNENDING) & set(arguments):
                result = samples.hhf(*arguments)
                assert result.status == 0, (arguments, result.err)
        for script in re.findall(r"python (?:-m )?(experiments\S+?)(?:\.py)?\s", block):
            assert (samples.ROOT / f"{script.replace('.', '/')}.py").is_file()


def test_the_readme_s_command_runs_as_a_script(tmp_path):
    """It is shrunk by flags alone, on an imitation of CIFAR-100's files."""
    write_cifar(tmp_path, "cifar100", "binary")
    (line,) = re.findall(
        r"^python (experiments/run.py .*?) *#", MANUAL[0].read_text(), re.MULTILINE
    )
    small = f"--data-dir {tmp_path} --out {tmp_path}/run --preset digits --epochs 1"
    with samples.spawn(*line.split(), *small.split(), stdout=subprocess.PIPE) as process:
        assert re.match(r"mAP@25 0\.\d+ at 12 bits", process.stdout.read())
        assert process.wait() == 0


@pytest.mark.parametrize("page", [*MANUAL, samples.ROOT / "CHANGELOG.md"], ids=lambda x: x.stem)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
