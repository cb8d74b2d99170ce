"""Reading pickles without running their code."""

import pickle
import re
from collections.abc import Mapping
from typing import IO, Any

HOSTILE = re.compile(
    r"(os|posix|nt|subprocess|sys|shutil|socket|runpy|pty|_?io|importlib|webbrowser)\..*"
    r"|(builtins|__builtin__)\.(eval|exec|execfile|compile|open|__import__)"
)


class AllowListUnpickler(pickle._Unpickler):
    """Resolves only the dotted names in `allowed`, to the stand-ins given there.

    This is the pure-Python unpickler: the C one allocates whatever a corrupt memo index asks for.
    """

    def __init__(self, file: IO[bytes], allowed: Mapping[str, Any]) -> None:
        super().__init__(file, encoding="latin1")
        self.allowed = allowed

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in self.allowed:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, and could run code")
        return self.allowed[f"{module}.{name}"]


class Inert(dict[Any, Any]):
    """Stands in for an object of any class. It takes what a pickle hands it, and does nothing."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __init__(self, *_: object, **__: object) -> None:
        super().__init__()

    def __call__(self, *_: object) -> "Inert":
        return Inert()

    def __setstate__(self, _: object) -> None:
        pass

    append = extend = add = __setstate__


class TolerantUnpickler(AllowListUnpickler):
    """Gives `Inert` for what is not allowed, so that settings may lie beside the tensors.

    Nothing is ever imported or called. Names that only an attack would use are still refused, since
    whoever holds such a file should know.
    """

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" in self.allowed or HOSTILE.fullmatch(f"{module}.{name}"):
            return super().find_class(module, name)
        return type("Inert", (Inert,), {})  # a class of its own, since a pickle may set attributes
