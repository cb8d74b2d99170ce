"""Deleting the extras loses nothing."""

import os
import random
from collections import defaultdict

import pytest

from hhf_jax.photos.duplicates import picture_files
from hhf_jax.photos.duplicates.listing import Listing, Member
from hhf_jax.photos.duplicates.picture_files import File

FOLDERS = ("2019", "import/day", "album", "My.photoslibrary/originals")
SIDECARS = ("{}.xmp", "{}.MOV", "{}.CR2", "{}.jpg.json", "._{}.jpg")


def extras(root):
    """The extras, if all pictures looked alike, and so formed one group."""
    paths = [
        root / os.path.relpath(os.path.join(folder, name), root)
        for folder, _, names in os.walk(root, followlinks=True)
        for name in names
        if name.endswith(".jpg") and name[0] != "."
    ]
    by_content = defaultdict(list)
    for row, path in enumerate(sorted(paths)):
        by_content[path.read_bytes()].append(File(row, path, picture_files.status(path)))
    group = [
        Member(file, "identical" if number else "same")
        for files in by_content.values()
        for number, file in enumerate(files)
    ]
    return [file.path for file in Listing([group], root).current().extras()]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(str(content))
    return path


@pytest.mark.parametrize("seed", range(40))
def test_in_a_random_library_every_content_link_and_pair_stays_and_plain_copies_go(tmp_path, seed):
    rng, root = random.Random(seed), tmp_path / "photos"
    files = [write(root / rng.choice(FOLDERS) / f"{n}.jpg", rng.randrange(6)) for n in range(20)]
    outside = [write(tmp_path / "usb" / f"{n}.jpg", rng.randrange(6)) for n in range(3)]
    needed = {path for path in files if "My.photoslibrary" in path.parts}
    for path in rng.sample(files, 3):
        write(path.with_name(rng.choice(SIDECARS).format(path.stem)), "beside")
        needed.add(path)
    links = [root / name for name in ("0.jpg", "1.jpg", "z.jpg", ".hidden")]
    for number, link in enumerate(links):
        link.symlink_to(rng.choice([*files, *outside, *links[:number]]))
        needed.add(link.resolve())
    (root / "0 stick").symlink_to(tmp_path / "usb")
    contents = {path: path.read_text() for path in files}

    for path in extras(root):
        path.unlink()

    left = [path for path in files if path.exists()]
    assert {contents[path] for path in left} == set(contents.values())  # with the stick pulled out
    assert all(path.exists() for path in (*needed, *links, *outside))
    plain = [contents[path] for path in left if path not in needed]
    assert len(plain) == len(set(plain))


def test_a_linked_folder_keeps_its_files_and_twins_are_not_each_other_s_sidecars(tmp_path):
    _, linked, _, twin = (write(tmp_path / x, 1) for x in ("a.jpg", "b/c.jpg", "d.jpg", "d.1.jpg"))
    (tmp_path / "z").symlink_to(linked.parent)
    assert extras(tmp_path) == [twin, tmp_path / "d.jpg"]
