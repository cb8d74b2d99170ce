"""Check, time and train on a GPU or a TPU, and write one Markdown report.

    python experiments/accelerator_report.py --minutes 60 --data-dir DIR
    python experiments/accelerator_report.py --rehearse   # tiny sizes, for a CPU

It runs the device tests, the benchmark beside PyTorch, the headline command and the paper's recipe,
and rewrites OUT/report.md after each. It stops before the time is up, and the same command goes on
from there. A part that fails does not stop the others, and is tried again the next time.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
STOPPING_SECONDS = 20  # the time that a part gets to save itself
LEAST_SECONDS = 5  # with less than this to work in, no part starts
PUBLISHED_MAP = 0.851
DESCRIBE = (
    "import jax; devices = jax.devices(); "
    "print(f'{len(devices)} × {devices[0].device_kind}, JAX {jax.__version__}')"
)
DONE, FAILED, STOPPED = "done", "failed", "stopped early"
Record = dict[str, Any]  # a part's status, its seconds so far, and the devices that it ran on


class Part(NamedTuple):
    name: str
    title: str
    arguments: list[str]  # of Python


def parts(args: argparse.Namespace) -> list[Part]:
    train = ["experiments/run.py", "--dataset", "cifar100", "--bits", "12"]
    if args.data_dir:
        train += ["--data-dir", str(args.data_dir.absolute())]
    tests = ["-m", "pytest", "-q", "-m", "device", "-p", "no:cacheprovider"]
    speed = ["-m", "experiments.benchmarks.device"]
    headline = [*train, "--out", str(args.out / "headline")]
    paper = [*train, "--out", str(args.out / "paper"), "--preset", "paper"]
    paper += ["--precision", "bfloat16", "--eval-every", "10"]
    if not args.rehearse:
        tests += ["tests/core", "tests/models", "tests/encoding"]
    else:  # the real networks and weights, on the few images that `write_tiny_cifar` leaves
        tests += ["tests/core/test_fitted.py"]
        speed += [
            "--image-size",
            "32",
            "--batch-size",
            "4",
            "--steps",
            "1",
            "--queries",
            "8",
            "--items",
            "999",
            "--turns",
            "1",
        ]
        speed += ["--backbone", "small_cnn"]
        tiny = ["--data-dir", str(args.out / "data"), "--batch-size", "20", "--epochs"]
        headline += [*tiny, "1", "--image-size", "32", "--first-image-size", "0"]
        paper += [*tiny, "2", "--image-size", "75", "--eval-every", "1"]
    return [
        Part("tests", "The device tests", tests),
        Part("speed", "Speed beside PyTorch", speed),
        Part("headline", "The headline command", headline),
        Part("paper", "The paper's recipe", paper),
    ]


def write_tiny_cifar(args: argparse.Namespace) -> None:
    """Write two training images and one test image of each class, in CIFAR-100's binary format."""
    sys.path.insert(0, str(ROOT))
    import numpy as np

    import hhf_jax

    try:
        data = hhf_jax.load_data("cifar100", data_dir=args.data_dir)
    except hhf_jax.InputError as error:
        sys.exit(f"error: {error}")
    (folder := args.out / "data" / "cifar-100-binary").mkdir(parents=True, exist_ok=True)
    for part, count in (("train", 2), ("test", 1)):
        images, labels = data[part]
        rows = np.concatenate([np.flatnonzero(labels == c)[:count] for c in np.unique(labels)])
        planes = images[rows].transpose(0, 3, 1, 2).reshape(len(rows), -1)
        records = np.column_stack([0 * rows, labels[rows], planes]).astype(np.uint8)
        (folder / f"{part}.partial").write_bytes(records.tobytes())
        (folder / f"{part}.partial").replace(folder / f"{part}.bin")


def run_part(part: Part, out: Path, deadline: float) -> str:
    """Run a part until it ends or must stop, and return its status. Ctrl-C stops it too."""
    environment = os.environ | {"HHF_TEST_DEVICE": "1", "PYTHONUNBUFFERED": "1"}
    with (
        (out / f"{part.name}.out").open("w") as printed,
        (out / f"{part.name}.log").open("a") as log,
    ):
        process = subprocess.Popen(
            [sys.executable, *part.arguments],
            cwd=ROOT,
            env=environment,
            stdout=printed,
            stderr=log,
            start_new_session=True,  # so that a Ctrl-C reaches it once, through us
        )
        try:
            return FAILED if process.wait(deadline - time.monotonic()) else DONE
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            process.terminate()  # a run saves itself at this signal
        try:
            return STOPPED if process.wait(STOPPING_SECONDS - 2) else DONE
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            return STOPPED


def section(part: Part, record: Record | None, out: Path) -> str:
    if record is None:
        return f"## {part.title}\n\nIt has not been run.\n"
    devices = "; ".join(record["devices"])
    lines = [
        f"Status: {record['status']}, after {record['seconds'] / 60:.1f} minutes on {devices}."
    ]
    printed = (out / f"{part.name}.out").read_text().strip()
    if part.name == "speed":
        lines.append(printed)
    elif printed:
        lines.append(_last_lines(printed))
    if record["status"] == FAILED:
        lines.append(_last_lines((out / f"{part.name}.log").read_text()))
    if (log := out / part.name / "log.jsonl").exists():
        lines.append(_epochs(log))
    if (metrics := out / part.name / "metrics.json").exists():
        score = json.loads(metrics.read_text())["map"]
        lines.append(f"Its mAP is {score:.3f}. The paper publishes {PUBLISHED_MAP}.")
    return "\n\n".join([f"## {part.title}", *filter(None, lines)]) + "\n"


def _last_lines(text: str) -> str:
    return "\n".join(f"    {line}" for line in text.strip().splitlines()[-12:])


def _epochs(log: Path) -> str:
    """Return a table of the epochs that were scored, and of the last. A short run shows all."""
    entries = [json.loads(line) for line in log.read_text().split("\n")[:-1]]
    shown = [x for x in entries if "map" in x or x is entries[-1] or len(entries) <= 10]
    rows = [
        f"| {x['epoch']} | {x['loss']:.3f} | {x['accuracy']:.3f} | {x['bit_bias']:.2f} | "
        + (f"{x['map']:.3f} |" if "map" in x else "– |")
        for x in shown
    ]
    header = ["| Epoch | Loss | Accuracy | Bit bias | mAP |", "|---|---|---|---|---|"]
    return "\n".join(header + rows) if rows else ""


def _replace(path: Path, text: str) -> None:
    path.with_suffix(".partial").write_text(text)
    path.with_suffix(".partial").replace(path)


def main(args: argparse.Namespace) -> int:
    """Return 0 if every part is done, 1 if any has failed, and 3 if there is more to do."""
    deadline = time.monotonic() + 60 * args.minutes - STOPPING_SECONDS
    usual = "accelerator-rehearsal" if args.rehearse else "accelerator-report"
    args.out = out = (args.out or Path("runs", usual)).absolute()
    out.mkdir(parents=True, exist_ok=True)
    state = out / "state.json"
    records: dict[str, Record] = json.loads(state.read_text()) if state.exists() else {}
    if any(record["rehearsed"] != args.rehearse for record in records.values()):
        sys.exit(f"A rehearsal and a real report cannot share {out}. Give another --out.")
    if args.rehearse:
        os.environ["JAX_PLATFORMS"] = "cpu"
    device = subprocess.check_output([sys.executable, "-c", DESCRIBE], text=True).strip()
    if " × cpu," in device and not args.rehearse:
        sys.exit("JAX finds only a CPU. Install the extra cuda, cuda13 or tpu, or add --rehearse.")
    if args.rehearse and not (out / "data" / "cifar-100-binary" / "test.bin").exists():
        write_tiny_cifar(args)

    def write_report() -> None:
        title = "A rehearsal, whose figures mean nothing," if args.rehearse else "hhf_jax"
        sections = [section(part, records.get(part.name), out) for part in parts(args)]
        _replace(out / "report.md", "\n".join([f"# {title} on {device}\n", *sections]))
        _replace(state, json.dumps(records, indent=2))

    write_report()
    for part in parts(args):
        earlier = records.get(part.name, {"status": None, "seconds": 0, "devices": []})
        if earlier["status"] == DONE or part.name in args.skip:
            continue
        if (start := time.monotonic()) > deadline - LEAST_SECONDS:
            break
        print(f"{part.title}: running. See {out / part.name}.log", file=sys.stderr, flush=True)
        records[part.name] = {
            "status": run_part(part, out, deadline),
            "seconds": earlier["seconds"] + time.monotonic() - start,
            "devices": list(dict.fromkeys([*earlier["devices"], device])),
            "rehearsed": args.rehearse,
        }
        write_report()
        if records[part.name]["status"] == STOPPED:
            break
    print(out / "report.md")
    statuses = [
        records.get(x.name, {}).get("status") for x in parts(args) if x.name not in args.skip
    ]
    if FAILED in statuses:
        return 1
    return 0 if set(statuses) <= {DONE} else 3


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--minutes", type=float, default=120, help="the time limit (%(default)s)")
parser.add_argument("--data-dir", type=Path, metavar="DIR", help="where CIFAR-100 is")
parser.add_argument("--out", type=Path, help="the report's folder (under runs/)")
parser.add_argument("--rehearse", action="store_true", help="take tiny sizes, on a CPU")
parser.add_argument(
    "--skip", nargs="+", default=[], choices=("tests", "speed", "headline", "paper")
)

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main(parser.parse_args()))
