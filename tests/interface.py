"""All that a program can rely on: public names, signatures, flags and routes.

At a release, `python -m tests.interface > tests/fixtures/interface-N.json` records it.
"""

import argparse
import importlib
import inspect
import json
from pathlib import Path

import hhf_jax
from hhf_jax import cli

MODULES = ("", ".codes", ".hamming", ".losses", ".metrics", ".optim")


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def names():
    """Each public name, with its parameters if it is called. `Encoder` is only made by `load`."""
    found = {}
    for module in (importlib.import_module(f"hhf_jax{name}") for name in MODULES):
        for name in module.__all__:
            thing, full = getattr(module, name), f"{module.__name__}.{name}"
            found[full] = None if name in ("InputError", "Encoder") else _parameters(thing)
            for key in vars(thing) if inspect.isclass(thing) else ():
                if not key.startswith("_") or key == "__len__":
                    member = getattr(thing, key)
                    found[f"{full}.{key}"] = _parameters(member) if callable(member) else None
    return found


def commands():
    """Each command's flags and positional arguments, with how many values each takes."""
    (group,) = (a for a in cli.parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            "flags": {s: [a.nargs, a.required] for a in parser._actions for s in a.option_strings},
            "positional": [[a.dest, a.nargs] for a in parser._actions if not a.option_strings],
        }
        for name, parser in group.choices.items()
    }


def routes():
    from hhf_jax.retrieval import search, server

    app = server.create_app(search.Searcher(Path(__file__).parent / "fixtures" / "v1" / "index"))
    return {
        f"{method} {path}": sorted(p["name"] for p in about.get("parameters", ()))
        for path, methods in app.openapi()["paths"].items()
        for method, about in methods.items()
    }


if __name__ == "__main__":
    parts = {"names": names(), "commands": commands(), "routes": routes()}
    print(json.dumps({"version": hhf_jax.__version__, **parts}))
