"""Whatever a release offered is still offered. The records are never regenerated."""

import json

import pytest

from hhf_jax.runs import open_for_training
from hhf_jax.runs.resolution import resolve
from tests import interface, samples

FIXTURES = samples.ROOT / "tests" / "fixtures"
RELEASES = [json.loads(path.read_text()) for path in sorted(FIXTURES.glob("interface-*.json"))]
RECIPES = [
    case
    for path in sorted(FIXTURES.glob("recipes-*.json"))
    for case in json.loads(path.read_text())
]
each_release = pytest.mark.parametrize("old", RELEASES, ids=lambda old: old["version"])


@each_release
def test_every_call_still_binds_as_it_did(old):
    now = interface.names()
    for name, before in old["names"].items():
        if before is None:
            assert name in now
            continue
        positional = [p for p in before if "POSITIONAL" in p[1]]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in before), name
        assert all(p[2] is not None for p in now[name] if p not in before), name


@each_release
def test_every_command_line_still_parses(old):
    now = interface.commands()
    for name, before in old["commands"].items():
        flags = now[name]["flags"]
        assert {flag: flags.get(flag) for flag in before["flags"]} == before["flags"]
        assert not [flag for flag in flags.keys() - before["flags"] if flags[flag][1]]
        for (dest, count), found in zip(before["positional"], now[name]["positional"], strict=True):
            assert found in ([dest, count], [dest, {None: "?", "+": "*"}.get(count)])


@each_release
def test_every_route_still_takes_its_parameters(old):
    now = interface.routes()
    assert all(set(parameters) <= set(now[route]) for route, parameters in old["routes"].items())


@pytest.mark.parametrize("case", RECIPES, ids=lambda case: case["folder"])
def test_a_released_command_keeps_its_recipe_and_its_folder(case):
    config = resolve(case["given"])
    found = json.loads(json.dumps(config.to_json()))
    assert {name: found[name] for name in case["config"]} == case["config"]
    assert open_for_training.default_folder(config).name == case["folder"]
