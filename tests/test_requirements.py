"""Every requirement has a floor, and CI's oldest environment has exactly those versions."""

import os
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests import samples

PROJECT = tomllib.loads((samples.ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def floors(*extras):
    lines = [*PROJECT["dependencies"], *(line for extra in extras for line in EXTRAS[extra])]
    return [
        (r.name, [Version(s.version) for s in r.specifier if s.operator in (">=", "==")])
        for r in map(Requirement, lines)
        if r.name != PROJECT["name"] and (r.marker is None or r.marker.evaluate())
    ]


def test_every_requirement_has_a_floor():
    assert [name for name, floor in floors(*EXTRAS) if not floor] == []


def test_requirements_txt_says_the_same():
    lines = (samples.ROOT / "requirements.txt").read_text().splitlines()
    assert [x for x in lines if not x.startswith(("#", "jax[cuda]"))] == PROJECT["dependencies"]


@pytest.mark.skipif(not os.environ.get("HHF_TEST_FLOORS"), reason="for the oldest environment")
def test_the_oldest_environment_is_at_every_floor():
    wanted = dict(floors("photos", "hub", "onnx", "serve", "tensorboard", "test"))
    assert {name: [Version(metadata.version(name))] for name in wanted} == wanted
