"""A messy library of about 950 pictures, in which it is known what is a copy of what.

A file is named `FAMILY.EDIT.SUFFIX`. Two files are copies if, and only if, they share a family.
"""

import shutil
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from PIL import Image, ImageEnhance, ImageOps

from experiments.benchmarks import documents, edits
from hhf_jax.data import walking

SAME: dict[str, edits.Edit] = {
    "half-size": lambda image: image.resize(
        (image.width // 2, image.height // 2), Image.Resampling.LANCZOS
    ),
    "recompressed": lambda image: image,  # it is saved at a lower quality
    "quarter-turn": lambda image: image.transpose(Image.Transpose.ROTATE_90),
    "mirrored": ImageOps.mirror,
}
EDITED: dict[str, edits.Edit] = {
    "cropped": edits.cropped,
    "captioned": edits.captioned,
    "brighter": edits.EDITS["30% brighter"],
    "grey": lambda image: ImageEnhance.Color(image).enhance(0),
    "framed": edits.OTHER_EDITS["white frame"],
    "straightened": edits.OTHER_EDITS["turned by 5°"],
}
EDITS = SAME | EDITED
DOCUMENTS = ("letter", "chat", "bill", "scan", "desk", "meme", "dark", "icon")
PHOTOS = 240
REPEAT_SHOTS = 360
CAMERA_SIZED = 16
COPIES_OF_PHOTOS = 198
COPIES_OF_PAPERS = 30


def build(folder: Path, photos: list[Path], repeats: Path, half: int) -> None:
    """Fill `folder` from one half, 0 or 1, of the sources. The two halves share no picture."""
    rng = np.random.default_rng(half)
    folder.mkdir(parents=True)
    pool = [Path(x) for source in photos for x in walking.images_under(source)][half::2]
    pool = sorted(rng.permutation(np.array(pool)), key=lambda x: -min(Image.open(x).size) // 300)
    backdrops = (Image.open(path).convert("RGB") for path in pool[PHOTOS:])
    for number, path in enumerate(pool[:PHOTOS]):
        if number < CAMERA_SIZED:
            _camera_sized(rng, path).save(folder / f"camera{number}.original.jpg", quality=92)
        else:
            shutil.copyfile(path, folder / f"photo{number}.original.jpg")
    for number, path in enumerate(_repeat_shots(rng, repeats, half)):
        shutil.copyfile(path, folder / f"shot{number}.original.jpg")
    real = sorted(folder.iterdir())
    for number, (kind, suffix, image) in enumerate(_papers(rng, backdrops)):
        image.save(folder / f"{kind}{number}.original.{suffix}", quality=88)
    rendered = [x for x in sorted(folder.iterdir()) if x.name.startswith(DOCUMENTS[:6])]
    # Some originals are drawn twice, and so get several copies.
    _add_copies(rng.choice(np.array(real), COPIES_OF_PHOTOS), ["identical", *EDITS])
    _add_copies(rng.choice(np.array(rendered), COPIES_OF_PAPERS), ["identical", *SAME])


def _camera_sized(rng: documents.Random, path: Path) -> Image.Image:
    photo = ImageOps.contain(Image.open(path).convert("RGB"), (4000, 4000))
    return documents.grainy(rng, np.asarray(photo), 3)


def _repeat_shots(rng: documents.Random, repeats: Path, half: int) -> list[Path]:
    """Take consecutive shots from each of some folders, since those are the most alike."""
    files = sorted(map(Path, walking.images_under(repeats)), key=lambda x: (x.parent.name, x))
    shelves = [list(shots)[-30:] for _, shots in groupby(files, lambda x: x.parent.name)][half::2]
    return [shot for n in rng.permutation(len(shelves)) for shot in shelves[n]][:REPEAT_SHOTS]


def _papers(
    rng: documents.Random, backdrops: Iterator[Image.Image]
) -> Iterator[tuple[str, str, Image.Image]]:
    for _ in range(10):
        yield "letter", "png", documents.letter(rng)
        yield "dark", "jpg", documents.dark_frame(rng)
    for _ in range(4):
        yield "icon", "png", documents.icon(rng)
    for _ in range(4):
        seed = rng.integers(1 << 30)
        cents = int(rng.integers(10_000, 90_000))
        backdrop = next(backdrops)
        forms = (documents.bill(np.random.default_rng(seed), cents + 100 * n) for n in range(12))
        for n in range(5):
            yield "chat", "png", documents.chat(np.random.default_rng(seed), f"see you at {n + 4}")
            yield "bill", "png", next(forms)
        for _ in range(4):
            yield "scan", "jpg", documents.scanned(rng, next(forms))
            yield "meme", "jpg", documents.meme(rng, backdrop)
        for form in forms:
            yield "desk", "jpg", documents.photographed(form, backdrop)


def _add_copies(originals: np.ndarray, names: list[str]) -> None:
    for number, path in enumerate(originals):
        name = names[number % len(names)]
        copy = path.with_name(path.name.replace("original", name))
        if name == "identical":
            shutil.copyfile(path, copy)
        else:
            edited = EDITS[name](Image.open(path).convert("RGB"))
            edited.save(copy.with_suffix(".jpg"), quality=30 if name == "recompressed" else 85)
