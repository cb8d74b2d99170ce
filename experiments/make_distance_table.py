"""Write hhf_jax/codes/distance_bounds.npz from Brouwer's bounds on binary linear codes.

    apt-get install gap-guava
    python experiments/make_distance_table.py /usr/share/gap/pkg/guava/tbl/bdtable2.g

The GUAVA package for GAP stores each bound as a number, or as a rule that derives it from the
bound of a neighbouring code. The head of its file lists the rules.
"""

import argparse
import json
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

MAX_BITS = 256
TARGET = Path(__file__).parents[1] / "hhf_jax" / "codes" / "distance_bounds.npz"


def parse(text: str) -> list[list[list[Any]]]:
    """Return the lower and the upper table. GAP's lists are JSON, but for their holes."""
    tables = re.findall(r":=(.*?);", re.sub(r"#.*|\s", "", text))
    return [json.loads(re.sub(r"(?<=[\[,])(?=,)|(?<=,)(?=\])", "null", t)) for t in tables]


def resolver(table: list[list[Any]], *, upper: bool) -> Callable[[int, int], int]:
    @cache
    def d(n: int, k: int) -> int:
        if k <= 1 or k == n:
            return 1 if k == n else n
        if k == 2:
            return 2 * n // 3
        if k == n - 1:
            return 2
        match table[n - 1][k - 1] if k <= len(table[n - 1]) else None:
            case None:
                return n - k + 1 if upper else 2
            case [0 | 15 | 16, stated, *_]:
                return stated
            case 1:
                return d(n + 1, k + 1)
            case 2:
                return d(n + 1, k) - 1
            case 3:
                return d(n - 1, k) + d(n - 1, k) % 2
            case [4, s]:
                return d(n + s, k + s - 1)
            case [5, part]:
                return min(2 * d(n // 2, part), d(n // 2, k - part))
            case [6, part]:
                return d(part, k) + d(n - part, k)
            case [7, longer]:
                # A residue code drops the support of one lightest word of the longer code.
                return (longer - n + 1) // 2
            case 11:
                return d(n - 1, k - 1)
            case 12:
                return d(n - 1, k) + 1
            case 13:
                return d(n + 1, k) - d(n + 1, k) % 2
            case [14, s]:
                return d(n - s, k - s + 1)
            case 20:
                return d(n, k + 1)
            case [21, s, j]:
                return d(n + s, k + s - 2 * j - 1) - 2 * j
            case rule:
                raise ValueError(f"unknown rule {rule} for [{n}, {k}]")

    return d


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="GUAVA's bdtable2.g")
    sys.setrecursionlimit(20_000)
    bounds = np.zeros((2, MAX_BITS + 1, MAX_BITS + 1), np.uint16)
    for side, table in enumerate(parse(parser.parse_args().table.read_text())):
        d = resolver(table, upper=side == 1)
        for n in range(1, MAX_BITS + 1):
            bounds[side, n, 1 : n + 1] = [d(n, k) for k in range(1, n + 1)]
    if (bounds[0] > bounds[1]).any():
        raise ValueError("a lower bound exceeds its upper bound")
    np.savez_compressed(TARGET, lower=bounds[0], upper=bounds[1])


if __name__ == "__main__":
    main()
