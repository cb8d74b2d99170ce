"""The roles that items had in earlier runs, so that nothing trained on becomes a query."""

from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np

from hhf_jax.data.dataset import Dataset, Split, classes_of


class Role(IntFlag):
    TRAIN = 1
    QUERY = 2
    DATABASE = 4
    VALIDATION = 8


@dataclass(frozen=True)
class History:
    """What a model and its ancestors have seen. Items are known by their contents alone."""

    digests: np.ndarray = field(default_factory=lambda: np.zeros(0, "S16"))
    roles: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))  # of each digest
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, str))  # those trained on

    @classmethod
    def of(cls, dataset: Dataset, split: Split, protocol: str) -> "History":
        """Return what a run on this split sees."""
        roles = roles_in(split, len(dataset.labels), protocol)
        names = [dataset.class_names[c] for c in classes_of(dataset, split.train).tolist()]
        return cls(dataset.digests, roles, np.array(names, str))

    def __add__(self, other: "History") -> "History":
        return History(
            np.concatenate([self.digests, other.digests]),
            np.concatenate([self.roles, other.roles]),
            np.union1d(self.classes, other.classes),
        )

    def knows(self, dataset: Dataset) -> np.ndarray:
        """Flag the items that were in the data of an earlier run, in any role or none."""
        return self._among(dataset, self.digests)

    def had_role(self, dataset: Dataset, role: Role) -> np.ndarray:
        """Flag the items that had this role, or any of several, in an earlier run."""
        return self._among(dataset, self.digests[self.roles & role.value > 0])

    @staticmethod
    def _among(dataset: Dataset, digests: np.ndarray) -> np.ndarray:
        if not len(digests):
            return np.zeros(len(dataset.labels), bool)
        return np.isin(dataset.digests, digests[digests != b""])


def roles_in(split: Split, count: int, protocol: str) -> np.ndarray:
    """Return the roles of each of `count` items, as a sum of `Role` flags."""
    of_queries = Role.VALIDATION if protocol.endswith("validation") else Role.QUERY
    roles = np.zeros(count, np.uint8)
    roles[split.train] |= Role.TRAIN.value
    roles[split.query] |= of_queries.value
    roles[split.database] |= Role.DATABASE.value
    roles[split.validation] |= Role.VALIDATION.value
    return roles
