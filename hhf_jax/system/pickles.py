"""Reading pickles without running their code."""

import pickle
from collections.abc import Mapping
from typing import IO, Any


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
