"""A package's public names, which are imported only when they are first used."""

import importlib
from collections.abc import Callable, Collection, Mapping
from typing import Any


def attributes(
    package: str, homes: Mapping[str, str], submodules: Collection[str] = ()
) -> Callable[[str], Any]:
    """Return a `__getattr__` for the package. `homes` gives the module that holds each name."""

    def attribute(name: str) -> Any:
        if name in submodules:
            return importlib.import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return attribute
