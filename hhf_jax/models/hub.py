"""Models on the Hugging Face hub: their names, and their files.

Every request goes through `huggingface_hub`, so its cache, mirrors, tokens and offline switch
apply. A name is pinned to one commit, so that all files come from it and a run resumes on the
weights that it began with. The library is slow to import, so each function imports it only when
called.
"""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hhf_jax.errors import InputError
from hhf_jax.system import progress, storage

PREFIX = "hf-hub:"  # timm's spelling, and the one that a run stores
NAME = re.compile(
    r"(?P<prefix>hf[-_]hub:|hf://|https://(?:huggingface|hf)\.co/)?"
    r"(?P<repository>\w[\w.-]*/\w[\w.-]*)(?:(?:@|/tree/)(?P<revision>\S+?))?/?",
    re.ASCII,
)
WEIGHT_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt", ".tar", ".json")
LONGEST_WAIT = 20  # seconds for the hub's first answer
PASSING = (429, 500, 502, 503, 504)  # statuses that the library waits out
REFUSED = (401, 403)


class UnreachableError(InputError):
    """The hub cannot supply a model just now."""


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
        return Path(found) if isinstance(found := self._in_cache(name), str) else None

    def _in_cache(self, name: str) -> object:
        """Return a path, None if the cache cannot tell, or a marker if there is no such file."""
        from huggingface_hub import try_to_load_from_cache

        with self._explaining_errors():
            return try_to_load_from_cache(self.repository, name, revision=self.revision)

    def file(self, name: str) -> Path | None:
        """Return one of the model's files, downloaded if need be, or None if there is none."""
        from huggingface_hub import errors, hf_hub_download

        if self._in_cache(name) is not None:
            return self.cached(name)
        self.require_reachable()
        if name.endswith((".safetensors", ".bin")):
            progress.note(f"Downloading {name} of {self.repository} from the Hugging Face hub.")
        place: dict[str, Any] = {"revision": self.revision, "cache_dir": _download_folder()}
        with self._explaining_errors():
            try:
                return Path(hf_hub_download(self.repository, name, **place))
            except errors.RemoteEntryNotFoundError:
                return None

    def require_reachable(self) -> None:
        """Ask the hub once. With no network, a download would keep trying for half a minute."""
        from huggingface_hub import constants, errors, get_hf_file_metadata, hf_hub_url

        with self._explaining_errors():
            url = hf_hub_url(self.repository, "config.json", revision=self.revision)
            try:
                get_hf_file_metadata(url, timeout=min(constants.HF_HUB_ETAG_TIMEOUT, LONGEST_WAIT))
            except errors.RemoteEntryNotFoundError:
                return
            except errors.HfHubHTTPError as error:
                if error.response.status_code not in PASSING:
                    raise

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        from huggingface_hub import errors

        name = str(self).removeprefix(PREFIX)
        try:
            yield
        except errors.GatedRepoError as error:
            raise UnreachableError(
                f"The hub's model {name} is gated. Ask for access on its page, and then set "
                "HF_TOKEN or run: hf auth login"
            ) from error
        except errors.RevisionNotFoundError as error:
            raise UnreachableError(
                f"The hub's model {self.repository} has no revision {self.revision}. Check it."
            ) from error
        except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
            raise UnreachableError(
                f"There is no file or folder {name}, and the Hugging Face hub has no such model. "
                "Check the spelling. For a private model, set HF_TOKEN or run: hf auth login"
            ) from error
        except Exception as error:  # the library's HTTP client, and so its errors, vary by release
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EACCES):
                raise
            if getattr(getattr(error, "response", None), "status_code", None) in REFUSED:
                raise UnreachableError(
                    f"The Hugging Face hub refuses to give {name}. A token may be stale: unset "
                    "HF_TOKEN, or run: hf auth login. Or give --weights a downloaded copy's folder."
                ) from error
            offline = isinstance(error, errors.OfflineModeIsEnabled)
            cause = "HF_HUB_OFFLINE is set" if offline else str(error).strip().partition("\n")[0]
            raise UnreachableError(
                f"Cannot get {name} from the Hugging Face hub ({cause[:160] or repr(error)}), and "
                "it is not in the hub's cache. Try again with a network, set HF_ENDPOINT to a "
                "mirror, or give --weights a downloaded copy's folder."
            ) from error


def _download_folder() -> Path:
    """Return the hub's cache, or a temporary folder if that cannot be written."""
    from huggingface_hub import constants

    if storage.is_writable(folder := Path(constants.HF_HUB_CACHE).absolute()):
        return folder
    progress.warn_once(
        f"The hub's cache {folder} cannot be written, so later jobs must download the model again. "
        "Set HF_HOME to a folder that can."
    )
    return storage.temporary_cache() / "hub"


def parse(weights: object) -> HubModel | None:
    """Return the hub model that this text names. Text that could be a local path is a path.

    >>> str(parse("hf://timm/resnet50.a1_in1k")), parse("weights/resnet50.pth")
    ('hf-hub:timm/resnet50.a1_in1k', None)
    """
    if not isinstance(weights, str) or not (match := NAME.fullmatch(weights)):
        return None
    is_local = os.path.isdir(weights.partition("/")[0]) or weights.endswith(WEIGHT_SUFFIXES)
    return None if is_local and not match["prefix"] else HubModel(*match.groups()[1:])
