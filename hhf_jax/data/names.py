"""What the names of files and folders say: their format, their order, and which part they are."""

import re

PARQUET = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
EMBEDDING_FILES = (".npz", ".npy", ".mat", *PARQUET)
METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # beside a folder's images
ROLES = {
    "train": "train", "training": "train",
    "test": "query", "testing": "query", "query": "query", "queries": "query",
    "val": "val", "valid": "val", "validation": "val", "dev": "val", "eval": "val",
    "database": "database", "db": "database", "gallery": "database",
}  # fmt: skip
JOINED_ON = re.compile(r"^(data|images?)|(sets?|data|dataset|images?|imgs?|list|labels?|files?)$")


def natural_order(name: str) -> tuple[str, str]:
    """Return a sort key that puts "2" before "10"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def part_name(name: str, *, whole_words: bool = False) -> str | None:
    """Return the part of a split that a name stands for, or None.

    >>> [part_name(name) for name in ("seg_test", "TrainImages", "valset", "contest")]
    ['test', 'train', 'val', None]
    """
    words = re.findall("[a-z]+", name.lower())
    if not whole_words:
        words += [JOINED_ON.sub("", word) for word in words]
        words += [word.lower() for word in re.findall("[A-Z][a-z]+", name)]
    return next((word for word in words if word in ROLES), None)
