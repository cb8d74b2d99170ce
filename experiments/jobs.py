"""Grids of runs that can be stopped, resumed, and shared between processes."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import yaml

from hhf_jax import InputError
from hhf_jax.config.conversion import as_asked
from hhf_jax.config.settings import SETTINGS, Config, Options
from hhf_jax.data import sources
from hhf_jax.report.table import Table
from hhf_jax.runs import carry_out
from hhf_jax.runs.configuring import resolve
from hhf_jax.runs.monitor import NotFiniteError
from hhf_jax.runs.opening import existing_run
from hhf_jax.system import progress, runtime, storage

Settings = dict[str, Any]  # fields of `Config`; those left out come from the preset
Record = dict[str, Any]
FAILURE = "failure.txt"
MOST_SEEDS = 10
DATA_HELP = "a data set, perhaps with settings, as in grocery,label_column=2,image_size=96"


def parser(description: str | None, *, grid: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--data-dir", metavar="DIR", help="where the data sets are")
    add("--runs", type=Path, default=Path("runs/grid"), metavar="DIR", help="for the run folders")
    add(
        "--results",
        type=Path,
        default=Path("runs/tables"),
        metavar="DIR",
        help="for the tables",
    )
    if not grid:
        parser.set_defaults(shard=(0, 1))
        return parser
    add(
        "--shard",
        type=int,
        nargs=2,
        default=(0, 1),
        metavar=("I", "N"),
        help="run every Nth job, from the Ith",
    )
    add("--dry-run", action="store_true", help="list the jobs and stop")
    return parser


def add_seeds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seeds",
        type=int,
        choices=range(MOST_SEEDS + 1),
        default=1,
        metavar="N",
        help="how many seeds to run (default 1). The table shows all that have been run",
    )


def data_settings(spec: str) -> Settings:
    """Turn "grocery,label_column=2,image_size=96" into the settings that choose that data."""
    name, *changes = spec.split(",")
    settings: Settings = dict(change.split("=", 1) for change in changes)
    settings = {name: yaml.safe_load(text) for name, text in settings.items()}
    return {"dataset": name, **settings}


@dataclass(frozen=True)
class Grid:
    """A grid of jobs. A job is done if its run has ended, or `results` has its config's record."""

    root: Path
    data_dir: str | None
    results: Path

    def folder(self, settings: Settings) -> Path:
        """Name a run's folder after what differs from its preset, so that tables share runs."""
        config = resolve(settings)
        # The weights and `freeze` imply many other settings, so the name shows just those two.
        model: Settings = {k: settings[k] for k in ("weights", "freeze") if k in settings}
        basis: Settings = {k: settings[k] for k in ("dataset", "preset", "loss") if k in settings}
        usual = resolve(basis | model)
        changed, before = (c.to_json() | dict(c.loss_options) for c in (config, usual))
        named = ("bits", "seed", "loss_options")
        extras = [f"{k}={v}" for k, v in changed.items() if v != before.get(k) and k not in named]
        extras += [f"{k}={Path(str(v)).name}" for k, v in model.items()]
        parts = [config.loss, f"{config.bits}bit", *extras, f"seed{config.seed}"]
        name = sources.short_name(config.dataset).replace(":", "-")
        return self.root / config.preset / name / "_".join(parts)

    def record(self, settings: Settings) -> Record | None:
        """Return a finished job's whole config, with its `scores` or its `failure`."""
        folder, config = self.folder(settings), resolve(settings)
        portable = replace(config, dataset=sources.short_name(config.dataset), data_dir=None)
        if (folder / "metrics.json").exists():
            run = existing_run(folder, config)  # refuses a run of an older recipe
            if run is None or run.config.dataset != config.dataset:
                raise InputError(f"{folder} holds a run on other data. Choose another --runs.")
            return {"config": portable.to_json(), "scores": run.metrics()}
        if (folder / FAILURE).exists():
            return {"config": portable.to_json(), "failure": (folder / FAILURE).read_text()}
        return next((found for known, found in self._recorded if _alike(known, portable)), None)

    @cached_property
    def _recorded(self) -> list[tuple[Config, Record]]:
        lines = (path.read_text().splitlines() for path in sorted(self.results.glob("*.jsonl")))
        records = map(json.loads, chain.from_iterable(lines))
        return [(Config(**as_asked({"automatic": {}} | x["config"])), x) for x in records]

    def scores(self, settings: Settings) -> dict[str, Any] | None:
        return (self.record(settings) or {}).get("scores")

    def cell(self, settings: Settings, measure: str = "map") -> str:
        if (record := self.record(settings)) is None:
            return "–"
        return f"{record['scores'][measure]:.3f}" if "scores" in record else "failed"

    def run(self, settings: Settings) -> Record | None:
        """Run a job unless it is done. A run that diverges is recorded, and not tried again."""
        if self.record(settings) is None:
            config = resolve(settings | {"data_dir": self.data_dir})
            try:
                carry_out.train(config, self.folder(settings), Options())
            except NotFiniteError as error:
                storage.write_text(self.folder(settings) / FAILURE, f"NaN by step {error.step}")
            finally:
                jax.clear_caches()  # otherwise compiled steps pile up
        return self.record(settings)

    def run_all(self, jobs: Iterable[Settings]) -> list[str]:
        """Run what can be run, and return why the rest could not."""
        failures = []
        for settings in jobs:
            try:
                self.run(settings)
            except InputError as error:
                failures.append(str(error))
        return list(dict.fromkeys(failures))

    def list_jobs(self, jobs: Iterable[Settings]) -> None:
        for settings in jobs:
            print("done" if self.record(settings) else "todo", self.folder(settings))

    def write_records(self, jobs: Iterable[Settings], path: Path) -> None:
        records = filter(None, map(self.record, jobs))
        storage.write_text(path, "".join(json.dumps(record) + "\n" for record in records))

    def publish(self, table: Table, jobs: Iterable[Settings], name: str) -> None:
        """Save a table and the records behind it among the results, and print it."""
        table.save(self.results / name)
        self.write_records(jobs, self.results / f"{name}.jsonl")
        print(table.markdown())


def _alike(one: Config, other: Config) -> bool:
    """Tell whether two configs train alike, whatever their presets are called."""
    ignored = ("preset", "backbone_rate") if one.freeze else ("preset",)
    return all(getattr(one, x) == getattr(other, x) for x in SETTINGS if x not in ignored)


def main(
    parser: argparse.ArgumentParser,
    work: Callable[[argparse.Namespace, Grid], list[str]],
    *,
    backbones_train: bool = False,
) -> None:
    """Run a script's `work`, which returns its failures. A failure makes the exit status 2."""
    args = parser.parse_args()
    if not 0 <= args.shard[0] < args.shard[1]:
        parser.error("--shard I N needs I from 0 to N - 1")
    runtime.prepare()
    if backbones_train:
        runtime.keep_large_scratch()
    try:
        failures = work(args, Grid(args.runs, args.data_dir, args.results))
    except InputError as error:
        failures = [str(error)]
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from here.")
    for failure in failures:
        progress.note(f"error: {failure}")
    sys.exit(2 if failures else 0)
