"""A grid of runs: each loss at each code length and seed, after an equal search of settings.

The runs' own folders are its only state. So it resumes, grows and moves as they do.
"""

import filecmp
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hhf_jax.config.conversion import Values
from hhf_jax.config.methods import Projection
from hhf_jax.config.settings import SETTINGS, Config, Options, Scoring, Source
from hhf_jax.custom import name_of
from hhf_jax.errors import InputError, a_few
from hhf_jax.models import hub
from hhf_jax.models.backbones import NAMED_WEIGHTS
from hhf_jax.runs import opening
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.monitor import NotFiniteError
from hhf_jax.runs.results import Result
from hhf_jax.runs.run import Run
from hhf_jax.runs.train import train_run
from hhf_jax.system import digests, processes, progress, storage

MAX_RUNS = 10_000
RUN_NAME = r".*-\d+bit-.*seed\d+"
SHARED = {"bits", "seed", "config", *vars(Source()), *vars(Scoring())}  # by all rows and trials
# The settings that matter to a method with no training, such as ITQ.
OF_THE_FEATURES = ("backbone", "weights", "image_size", "resampling", "normalisation", "precision")
VALIDATION = {"standard": "validation", "unseen": "unseen-validation"}


class Job(NamedTuple):
    folder: Path
    config: Config


class Failure(NamedTuple):
    cause: str
    diverged: bool


class Varied(NamedTuple):
    """The place of a row in a sweep."""

    series: str  # the name of the row that it is a variant of
    setting: str
    value: Any


@dataclass
class Cell:
    """One loss at one code length."""

    name: str
    bits: int
    choices: list[Values]  # the settings to choose among. With no search, there is one
    chosen: Values = field(default_factory=dict)
    results: list[Result] = field(default_factory=list)  # one for each seed that did not fail
    failure: str = ""
    varied: Varied | None = None


class Grid:
    def __init__(
        self,
        folder: Path,
        losses: Mapping[str, Values],
        lengths: Sequence[int],
        seeds: int,
        search: Mapping[str, Sequence[Any]],
        given: Values,
        vary: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        """Plan the grid. Each of `losses` is a row's own settings, which override those `given`.

        A loss's keyword, whether it is given, searched or varied, applies to the losses that have
        it. `vary` turns each row that has its setting into one row for each value.
        """
        self.folder = folder
        self.given = dict(given)
        first_seed = self.given.pop("seed", 0)
        self.seeds = range(first_seed, first_seed + seeds)
        self.keywords = self.given.pop("loss_options", {})
        self.keywords |= {x: self.given.pop(x) for x in ("alpha", "delta") if x in self.given}
        if shared := SHARED & {name for own in losses.values() for name in own}:
            raise InputError(
                f"All rows share {a_few(sorted(shared))}. Give that to compare itself."
            )
        usual = {name: make_config(self.given | own) for name, own in losses.items()}
        _check_axes(search, vary or {}, self.keywords, usual.values())
        self.losses, varied = _with_variants(losses, vary or {}, usual)
        usual = {name: make_config(self.given | own) for name, own in self.losses.items()}
        self.known = {name: list(config.method.options) for name, config in usual.items()}
        self.is_frozen = not any(config.trains_backbone for config in usual.values())

        searched = {
            name: {key: values for key, values in search.items() if _matters(key, config)}
            for name, config in usual.items()
        }
        counts = [math.prod(map(len, lists.values())) for lists in searched.values()]
        trials = sum(count for count in counts if count > 1)
        self.size = len(lengths) * (seeds * len(counts) + trials)
        if self.size > MAX_RUNS:
            raise InputError(f"This is {self.size:,} runs. Ask for at most {MAX_RUNS:,}.")
        self.cells = [
            Cell(name, bits, _combinations(lists), varied=varied.get(name))
            for (name, lists), bits in product(searched.items(), lengths)
        ]
        storage.require_writable(folder, "Choose another --out.")
        inside = [*folder.glob("*"), *folder.glob("trials/*")]
        if not any(re.fullmatch(RUN_NAME, path.name) for path in inside):
            storage.require_vacant(folder, "a grid")
        self._read = opening.reader(next(iter(usual.values())))
        self._backbones: dict[str | None, list[Path]] = {}  # the distinct files of each digest
        self._has_trained = False

    def _job(self, cell: Cell, choice: Values, seed: int, is_trial: bool = False) -> Job:
        own = self.losses[cell.name]
        options = {k: x for k, x in self.keywords.items() if k in self.known[cell.name]}
        options |= own.get("loss_options", {}) | {k: choice[k] for k in choice.keys() - SETTINGS}
        settings = self.given | own | {k: x for k, x in choice.items() if k in SETTINGS}
        settings = {k: x for k, x in settings.items() if k in SETTINGS or k not in choice}
        config = make_config(settings | {"bits": cell.bits, "seed": seed, "loss_options": options})
        chosen = [f"{name}={_slug(str(value))}" for name, value in sorted(choice.items())]
        name = "-".join([_slug(cell.name), f"{cell.bits}bit", *chosen, f"seed{seed}"])
        if not is_trial:
            return Job(self.folder / name, config)
        if config.protocol not in VALIDATION:
            raise InputError("A search would be scored on its own queries. Leave out --protocol.")
        protocol = VALIDATION[config.protocol]
        return Job(self.folder / "trials" / name, replace(config, protocol=protocol))

    def _trials(self, cell: Cell) -> list[Job]:
        choices = cell.choices if len(cell.choices) > 1 else []
        return [self._job(cell, choice, self.seeds[0], is_trial=True) for choice in choices]

    def check(self, options: Options) -> Iterator[tuple[Job, bool]]:
        """Make every run's checks, and yield it with whether it is done. This writes nothing.

        Until a search has ended, its first choice stands for the one that it will make.
        """
        skipped = set(NAMED_WEIGHTS)  # weights that were read once, or that may need a download
        queries: dict[str, tuple[Path, np.ndarray]] = {}  # the first run's, under each protocol
        for cell in self.cells:
            trials = self._trials(cell)
            is_decided = all(Run.has_results(job.folder) for job in trials)
            choice = self._best(cell, trials) if is_decided else cell.choices[0]
            for job in [*trials, *(self._job(cell, choice, seed) for seed in self.seeds)]:
                weights = name_of(job.config.weights)
                is_new_file = weights not in skipped and not weights.startswith(hub.PREFIX)
                reads = opening.existing_run(*job) is not None or is_new_file
                skipped.add(weights)
                try:
                    plan = job.config, job.folder, options, self._read
                    opening.run_to_resume(setup := opening.planned_run(*plan, with_weights=reads))
                    _require_the_same_queries(job, setup, queries)
                except InputError as error:
                    raise InputError(f"{cell.name} at {cell.bits} bits: {error}") from error
                yield job, _is_done(job)

    def run(self, options: Options) -> None:
        self._read()  # before the bar, which would hide how the data was read
        with progress.covering(self.size, "run") as bar:
            for _ in self.check(options):
                pass

            def finished(job: Job) -> Failure | None:
                bar.set_description_str(job.folder.name, refresh=False)
                is_typical = self._has_trained  # the first to train also computes the features
                failure = self._finish(job, options)
                bar.set_postfix_str("", refresh=False)
                bar.update() if is_typical else bar.update_untimed()
                return failure

            for cell in self.cells:
                trials = self._trials(cell)
                failures = list(filter(None, map(finished, trials)))
                # A trial that diverged has lost. After any other failure, the best is unknown.
                unexplained = [failure for failure in failures if not failure.diverged]
                if unexplained or (trials and len(failures) == len(trials)):
                    cell.failure = (unexplained or failures)[0].cause
                    bar.update(len(self.seeds))
                    continue
                cell.chosen = self._best(cell, trials)
                for job in (self._job(cell, cell.chosen, seed) for seed in self.seeds):
                    if failure := finished(job):
                        cell.failure = failure.cause
                    else:
                        cell.results.append(Result.of_run(cell.name, Run.open(job.folder)))
                jax.clear_caches()  # otherwise compiled steps pile up

    def _best(self, cell: Cell, trials: list[Job]) -> Values:
        """Return the choice with the best validation score. A trial that diverged never wins."""

        def score(job: Job) -> float:
            scores = Run.open(job.folder).metrics() if Run.has_results(job.folder) else {}
            return scores.get("map_tie_aware") or scores.get("neighbours_kept", -1)

        found = list(map(score, trials)) or [0]
        return cell.choices[found.index(max(found))]

    def _finish(self, job: Job, options: Options) -> Failure | None:
        """Take a run to its end, and return why that failed, if it did."""
        try:
            if not _is_done(job):
                train_run(job.config, job.folder, options, lean=True, read=self._read)
                self._has_trained = True
        except Exception as error:  # a user's loss may raise anything
            if jax.process_count() > 1:  # the other processes may not have failed
                raise
            cause = str(error) if isinstance(error, InputError) else repr(error)
            progress.warn(f"It failed. {cause}")
            return Failure(cause, diverged=isinstance(error, NotFiniteError))
        finally:
            if processes.is_writer():
                self._share_backbone(job.folder)
        return None

    def _share_backbone(self, folder: Path) -> None:
        """Make equal backbones one file. A hard link, unlike a symbolic one, can be copied out."""
        if not (path := folder / "backbone.safetensors").exists():
            return
        known = self._backbones.setdefault(Run.open(folder).facts.weights_digest, [])
        # The bytes are compared, since one of the files may have been damaged.
        equals = (x for x in known if x.samefile(path) or filecmp.cmp(x, path, shallow=False))
        if (first := next(equals, None)) is None:
            known.append(path)
            return
        with suppress(OSError):  # some file systems have no links
            if not path.samefile(first):
                os.link(first, link := folder / ".backbone.partial")
                link.replace(path)


def _check_axes(
    search: Mapping[str, Any], vary: Mapping[str, Any], keywords: Values, rows: Iterable[Config]
) -> None:
    """Refuse to search or vary what all rows must share, or what none of them has."""
    if len(vary) > 1 or vary.keys() & search.keys():
        raise InputError("Give --vary one setting, and leave that setting out of --search.")
    asked = search.keys() | vary.keys()
    if fixed := asked & {"loss", "loss_options", *SHARED}:
        raise InputError(
            f"{a_few(sorted(fixed))} cannot be searched or varied. Leave it out of --search and "
            "--vary."
        )
    offered = {keyword for config in rows for keyword in config.method.options}
    if unknown := (asked - set(SETTINGS) | keywords.keys()) - offered:
        raise InputError(
            f"None of these losses has a setting {a_few(sorted(unknown))}. Theirs are: "
            f"{', '.join(sorted(offered)) or 'none'}."
        )


def _with_variants(
    losses: Mapping[str, Values], vary: Mapping[str, Sequence[Any]], usual: Mapping[str, Config]
) -> tuple[dict[str, Values], dict[str, Varied]]:
    """Return the rows of a sweep, and the place of each that is a variant."""
    rows: dict[str, Values] = {}
    places = {}
    for name, own in losses.items():
        setting = next((key for key in vary if _matters(key, usual[name])), None)
        if setting is None:
            rows[name] = own
            continue
        for value in vary[setting]:
            variant = {key: x for key, x in own.items() if key != setting}
            if setting in SETTINGS:
                variant[setting] = value
            else:
                variant["loss_options"] = own.get("loss_options", {}) | {setting: value}
            shown = f"{value:.12g}" if isinstance(value, float) else value
            rows[row := f"{name}, {setting} {shown}"] = variant
            places[row] = Varied(name, setting, value)
    return rows, places


def _combinations(lists: Mapping[str, Sequence[Any]]) -> list[Values]:
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def _require_the_same_queries(
    job: Job, setup: opening.Setup, firsts: dict[str, tuple[Path, np.ndarray]]
) -> None:
    """Refuse a run that has other queries or another database than the first of its protocol."""
    split = setup.split
    digests = setup.dataset.digests
    sides = np.concatenate([np.sort(digests[split.query]), np.sort(digests[split.database])])
    first, its_sides = firsts.setdefault(job.config.protocol, (job.folder, sides))
    if not np.array_equal(sides, its_sides):
        raise InputError(
            f"It would not be scored on the same items as {first}, so their scores would not "
            "compare. Files may have become readable since that began, or --weights may have "
            "trained on some of the queries. Choose another --out, or the same weights for all."
        )


def _matters(name: str, config: Config) -> bool:
    """Tell whether a setting, or a loss's keyword, can change the result of this config."""
    if isinstance(config.method, Projection):
        return name in OF_THE_FEATURES
    return name in SETTINGS or name in config.method.options


def _is_done(job: Job) -> bool:
    """Tell whether a run has ended, and was scored in the way that is now asked for."""
    if not Run.has_results(job.folder):
        return False
    run = Run.open(job.folder)
    used = run.used_settings()
    scores = run.metrics()
    is_scored = all(scores.get(name) == used[name] for name in ("top_n", "denominator"))
    stored, asked = ((x.top_n, x.denominator) for x in (run.config, job.config))
    return is_scored and stored == asked


def _slug(text: str) -> str:
    """Return a part of a folder's name. Texts that differ give names that do, on any system."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_.-]{,39}", text):
        return text
    return f"{re.sub('[^A-Za-z0-9]+', '_', text)[-32:]}_{digests.digest(text)[:4]}"
