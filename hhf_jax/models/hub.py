"""Models on the Hugging Face hub: their names, and their files.

Every request goes through `huggingface_hub`, so its cache, mirrors, tokens and offline switch
apply. A name is pinned to one commit, so that all files come from it and a run resumes on the
weights that it began with. The library is slow to import, so each function imports it only when
called.
"""

import errno
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from hhf_jax.errors import InputError
from hhf_jax.system import progress

PREFIX = "hf-hub:"  # timm's spelling, and the one that a run stores
NAME = re.compile(
    r"(?P<prefix>hf[-_]hub:|hf://|https://(?:huggingface|hf)\.co/)?"
    r"(?P<repository>\w+(?:[.-]\w+)*/\w+(?:[.-]\w+)*)(?:(?:@|/tree/)(?P<revision>\S+?))?/?",
    re.ASCII,
)
WEIGHT_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt", ".tar", ".json")


class HubModel(NamedTuple):
    repository: str
    revision: str | None = None

    def __str__(self) -> str:
        return PREFIX + self.repository + (f"@{self.revision}" if self.revision else "")

    def pinned(self) -> "HubModel":
        """Return the model at the commit that the hub's cache has, or else at the latest one."""
        path = self.file("config.json") or self.file("model.safetensors")
        return self._replace(revision=path.parent.name) if path else self

    def cached(self, name: str) -> Path | None:
        from huggingface_hub import try_to_load_from_cache

        found = try_to_load_from_cache(self.repository, name, revision=self.revision)
        return Path(found) if isinstance(found, str) else None

    def file(self, name: str) -> Path | None:
        """Return one of the model's files, downloaded if need be, or None if there is none."""
        from huggingface_hub import try_to_load_from_cache

        if try_to_load_from_cache(self.repository, name, revision=self.revision) is not None:
            return self.cached(name)  # the cache also knows of files that are not there
        if name.endswith((".safetensors", ".bin")):
            progress.note(f"Downloading {name} of {self.repository} from the Hugging Face hub.")
        return (found := self.download(name)) and Path(found)

    def download(self, name: str, dry_run: bool = False) -> Any:
        from huggingface_hub import errors, hf_hub_download

        try:
            return hf_hub_download(self.repository, name, revision=self.revision, dry_run=dry_run)
        except errors.RemoteEntryNotFoundError:
            return None
        except Exception as error:  # the library's HTTP client, and so its errors, vary by release
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EACCES):
                raise
            raise InputError(
                f"Cannot get {str(self).removeprefix(PREFIX)} from the Hugging Face hub: "
                f"{' '.join(str(error).split())[:400].rstrip('.')}. Check the name, the network "
                "and any HF_TOKEN, or give --weights a downloaded copy's folder."
            ) from error


def parse(weights: object) -> HubModel | None:
    """Return the hub model that this text names. Text that could be a local path is a path.

    >>> str(parse("hf://timm/resnet50.a1_in1k")), parse("weights/resnet50.pth")
    ('hf-hub:timm/resnet50.a1_in1k', None)
    """
    if not isinstance(weights, str) or not (match := NAME.fullmatch(weights)):
        return None
    is_local = os.path.isdir(weights.partition("/")[0]) or weights.endswith(WEIGHT_SUFFIXES)
    return None if is_local and not match["prefix"] else HubModel(*match.groups()[1:])
