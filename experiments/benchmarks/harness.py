"""Timing two implementations in turn, on the same cores, once their answers agree."""

import ctypes
import platform
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hhf_jax.dispatch import cores

Work = Callable[[], Any]
TURNS = 5
INSTRUCTION_SETS = (
    "avx2",
    "avx512f",
    "avx512_vpopcntdq",
    "avx512_bf16",
    "amx_bf16",
    "asimd",
    "bf16",
)
compile_seconds = [0.0]


class Case(NamedTuple):
    name: str
    ours: Work
    peers: dict[str, Work]  # only the fastest peer is reported
    agree: Callable[[Any, Any], None]  # raises unless our answer is the peer's
    calls: int = 1  # timed calls a turn. After a call, OpenMP holds the cores for about 1 ms
    shares: int = 1  # the peer does this many times our work, so its time is divided by this


class Result(NamedTuple):
    name: str
    peer: str
    our_seconds: float
    peer_seconds: float
    compile_seconds: float
    our_bytes: int
    peer_bytes: int


def _count_compilation(event: str, duration_secs: float, **_: Any) -> None:
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        compile_seconds[0] += duration_secs


jax.monitoring.register_event_duration_secs_listener(_count_compilation)


def same(ours: Any, theirs: Any, tolerance: float = 1e-3) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def measure(case: Case) -> Result:
    before = compile_seconds[0]
    answer = case.ours()
    answer = answer if isinstance(answer, str) else jax.device_get(answer)
    compiling = compile_seconds[0] - before
    for peer in case.peers.values():
        case.agree(answer, peer())
    sides = {"": case.ours, **case.peers}
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(TURNS):
        for name, work in sides.items():
            times[name].append(statistics.median(seconds(work) for _ in range(case.calls)))
    medians = {name: statistics.median(values) for name, values in times.items()}
    best = min(case.peers, key=medians.__getitem__)
    memory = extra_memory(case.ours), extra_memory(case.peers[best])
    return Result(case.name, best, medians[""], medians[best] / case.shares, compiling, *memory)


def seconds(work: Work) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def extra_memory(work: Work) -> int:
    """Return how far the process's resident memory rises during the work. It needs Linux."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    jax.block_until_ready(work())
    return max(resident("VmHWM") - before, 0)


def resident(field: str, process: int | str = "self") -> int:
    """Return a memory figure of a process in bytes, or 0 if the process has ended."""
    found = re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[0]) if found else 0


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


HEADER = (
    "| Work | Peer | Our time | Their time | Speed-up | Our compile time | Our memory "
    "| Their memory |\n"
    "|---|---|---|---|---|---|---|---|"
)


def row(result: Result) -> str:
    ratio = result.peer_seconds / result.our_seconds
    cells = [result.name, result.peer, duration(result.our_seconds), duration(result.peer_seconds)]
    cells += [f"**{ratio:.2f}×**", f"{result.compile_seconds:.1f} s"]
    cells += [f"{size / 2**20:,.0f} MB" for size in (result.our_bytes, result.peer_bytes)]
    return f"| {' | '.join(cells)} |"


def instruction_sets() -> list[str]:
    """Return the CPU's instruction sets that bear on the speeds, by Linux's names for them."""
    flags = Path("/proc/cpuinfo").read_text().split()
    return [name for name in INSTRUCTION_SETS if name in flags]


def hardware() -> str:
    info = Path("/proc/cpuinfo").read_text()
    model, family = (
        re.findall(rf"{key}\s*: (.*)", info) or ["?"] for key in ("model name", "cpu family")
    )
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    machine = f"{cores()} cores of {model[0]} (family {family[0]})"
    machine += f" with {', '.join(instruction_sets())}"
    return f"{machine}, {product_rate() / 1e9:.0f} GFLOP/s in a matrix product, {versions}"


def product_rate(size: int = 2048) -> float:
    """Return the most operations a second that JAX's float32 matrix product reaches."""
    matrix = jax.numpy.ones((size, size))
    return 2 * size**3 / min(seconds(lambda: matrix @ matrix) for _ in range(20))
