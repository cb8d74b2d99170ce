"""The changelog's flags give the recipes that the last release stored."""

import json
import math
import re

import pytest

from tests import samples
from tests.test_cli import resolved

ROWS = re.findall(
    r"^\| [^`|]*`(?:--preset )?(\w+)`[^|]*\| `(--preset .*)` \|$",
    (samples.ROOT / "CHANGELOG.md").read_text(),
    re.MULTILINE,
)
STORED = [
    case["config"]
    for path in sorted((samples.ROOT / "tests" / "fixtures").glob("recipes-*.json"))
    for case in json.loads(path.read_text())
    if case["given"].keys() <= {"dataset", "preset", "bits", "loss"}
    and case["given"].get("loss") in (None, "hhf-proxy-anchor")
    and case["config"]["backbone"]
]


@pytest.mark.parametrize("preset", ["paper", "cpu", "tuned", "finetune", "best"])
def test_the_flags_give_the_old_recipe(preset):
    old = next(config for config in STORED if config["preset"] == preset)
    flags = dict(ROWS)[preset].replace("scale=S", f"scale={math.pi}")
    new = resolved(f"--dataset {old['dataset']} --bits {old['bits']} {flags}")
    if "scale" in new["loss_options"]:
        new["loss_options"]["scale"] = None
    unused = {"preset", "dataset", *["backbone_rate"] * old["freeze"]}
    assert {k: new[k] for k in old.keys() - unused} == {k: old[k] for k in old.keys() - unused}
