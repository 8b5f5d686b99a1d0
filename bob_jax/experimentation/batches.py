"""Trials that share their programs, played in batches that fit in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from bob_jax.core.sweeps import on_all_devices, split_up
from bob_jax.experimentation.cases import Case, Made, OnFailure, blaming, called, count_bytes
from bob_jax.experimentation.fingerprints import Fingerprints, holds_user_code, running_as
from bob_jax.experimentation.recipes import ByPoint, signature
from bob_jax.experimentation.store import Store
from bob_jax.experimentation.trials import ANY_TRIAL, FIGURES, Metrics, Rules, Trial, generate, look_back, play

BYTES_AT_ONCE = 2**29
"""The most bytes that the trials on one device may take, if the device reports no memory limit, as a CPU does not."""

_SHARE_OF_MEMORY = 0.5
_COPIES = 5
"""How many copies of a trial's input and state may be held at once, while it is generated and played."""

_NUMBERS_IN_A_ROUND = 32
"""How many numbers a trial keeps of each round, such as its costs and the windows of a cache."""

_MOST_ON_A_CPU = 32
"""The most trials that a CPU device plays at once. More would outgrow the processor's cache."""

_COST = FIGURES.index("cost")
_EXCESS = FIGURES.index("excess")


class Settings(NamedTuple):
    """What all runs of an experiment share."""

    seeds: np.ndarray  # [S]
    num_marks: int
    metrics: Metrics
    mesh: Mesh
    fingerprints: Fingerprints
    store: Store | None
    keeps_errors: bool


@dataclass(eq=False)
class Runs:
    """One algorithm on one case, with every seed."""

    marks: np.ndarray  # [P], the rounds after which figures are kept
    figures: np.ndarray  # [S, P, F], the `FIGURES` and then the metrics; NaN for a run that has failed
    errors: np.ndarray  # [S], each a message or None
    missing: np.ndarray  # [S], whether the run is still to be played
    fingerprint: str = ""

    @staticmethod
    def of(case: Case, name: Any, settings: Settings) -> "Runs":
        count = settings.num_marks
        marks = np.unique(-(-np.arange(1, count + 1) * case.rounds // count)).astype(np.int32)
        size = len(settings.seeds)
        figures = np.full((size, len(marks), len(FIGURES) + len(settings.metrics.functions)), np.nan)
        return Runs(
            marks, figures, np.full(size, case.failures.get(name), object), np.full(size, name in case.algorithms)
        )

    def fill(self, places: Any, figures: Any) -> None:
        """Take in the `figures` of the runs with the seeds in these `places`."""
        self.figures[places] = figures
        self.missing[places] = False

    def fail(self, places: Any, message: str) -> None:
        """Note that the runs with the seeds in these `places` have failed."""
        self.errors[places] = message
        self.fill(places, np.nan)

    def take_from(self, store: Store, seeds: np.ndarray) -> None:
        for stored_seeds, figures in store.load(self.fingerprint):
            _, places, rows = np.intersect1d(seeds, stored_seeds, return_indices=True)
            self.fill(places, figures[rows])


class Batch(NamedTuple):
    """Trials that are played at once."""

    places: np.ndarray  # [B], of each trial's case in its group
    seed_places: np.ndarray  # [B]
    size: int  # B, with padding
    algorithms: list[Any]  # the names of those to play


def _room(mesh: Mesh, trial_bytes: int) -> int:
    """How many trials one device plays at once."""
    device = mesh.local_devices[0]
    memory = (device.memory_stats() or {}).get("bytes_limit")
    fitting = max(int(_SHARE_OF_MEMORY * memory if memory else BYTES_AT_ONCE) // trial_bytes, 1)
    return min(fitting, _MOST_ON_A_CPU) if device.platform == "cpu" else fitting


def _by_point(made: Sequence[Made]) -> ByPoint:
    return ByPoint.of([each.recipe for each in made])


class Group:
    """Cases whose recipes and inputs have the same shapes, and so share their compiled programs."""

    def __init__(self, cases: Sequence[Case], runs: dict[tuple[Any, Case], Runs], settings: Settings) -> None:
        self._cases = cases
        self._settings = settings
        self._runs = {name: [runs[name, case] for case in cases] for name in cases[0].algorithms}
        self._marks = next(iter(self._runs.values()))[0].marks
        self._codes: dict[Any, bytes] = {}  # by the algorithms' names
        with self._blaming("the baseline", self._runs):
            self._code_of_baseline = self._code(cases[0].baseline, look_back)
            for name, made in cases[0].algorithms.items():
                with self._blaming(called(name), [name]):
                    self._codes[name] = self._code(made, play, settings.metrics, None)
                    self._take_from_the_store(name)

    def _code(self, made: Made, program: Any, *more: Any) -> bytes:
        """The digest of the user's code that `program` runs when it plays the algorithm or baseline `made`.

        `more` are the arguments of `program` that come between the algorithm and the trial.
        """
        case = self._cases[0]
        code = case.problem.code + made.code
        if holds_user_code([case.problem.outline, made.outline, more]):
            arguments = (Rules(_by_point([case.problem]), self._marks), _by_point([made]), *more)
            code += self._settings.fingerprints.of_code(program, *arguments, ANY_TRIAL, case.environment.outline)[0]
        return code

    def _take_from_the_store(self, name: Any) -> None:
        settings = self._settings
        if settings.store is None:
            return
        for case, runs in zip(self._cases, self._runs[name], strict=True):
            recipes = (each.recipe for each in (case.environment, case.problem, case.baseline, case.algorithms[name]))
            codes = (case.environment.code, self._code_of_baseline, self._codes[name])
            runs.fingerprint = settings.fingerprints.of_run(*recipes, *codes, self._marks, settings.metrics)
            runs.take_from(settings.store, settings.seeds)

    def _blaming(self, thing: str | None, names: Any) -> Any:
        """A context manager that attributes any error inside it to `thing`.

        If errors are kept, all unplayed runs of the algorithms with these `names` are marked as failed.
        """
        place = self._cases[0].place(thing)

        def fail(message: str) -> None:
            for name in names:
                for case, runs in zip(self._cases, self._runs[name], strict=True):
                    runs.fail(runs.missing, case.place(thing) + message.removeprefix(place))

        return blaming(place, fail if self._settings.keeps_errors else None)

    def batches(self) -> Iterator[Batch]:
        """The batches that are still to be played. Trials that lack the same algorithms go together."""
        mesh = self._settings.mesh
        first = self._cases[0]
        held = count_bytes(first.environment.outline) + max(case.state_bytes for case in self._cases)
        copies = _COPIES + 2 * bool(self._settings.metrics.functions)  # Metrics are shown every decision.
        room = _room(mesh, trial_bytes=copies * held + 4 * _NUMBERS_IN_A_ROUND * first.rounds)
        missing = np.stack([[runs.missing for runs in by_case] for by_case in self._runs.values()], axis=-1)
        for pattern in np.unique(missing[missing.any(-1)], axis=0):
            places, seed_places = np.nonzero((missing == pattern).all(-1))
            names = [name for name, is_missing in zip(self._runs, pattern, strict=True) if is_missing]
            on_a_device = math.ceil(len(places) / mesh.size)
            size = math.ceil(on_a_device / math.ceil(on_a_device / room)) * mesh.size
            for start in range(0, len(places), size):
                yield Batch(places[start : start + size], seed_places[start : start + size], size, names)

    def play(self, batches: Sequence[Batch]) -> Iterator[None]:
        """Fill in the runs. It yields after each algorithm of each batch."""
        cases = self._cases
        settings = self._settings
        environment = _by_point([case.environment for case in cases])
        rules = Rules(_by_point([case.problem for case in cases]), self._marks)
        baseline = _by_point([case.baseline for case in cases])
        algorithms = {name: _by_point([case.algorithms[name] for case in cases]) for name in self._runs}
        program = partial(on_all_devices, mesh=settings.mesh, width=None)
        for batch in batches:
            trials = Trial(batch.places.astype(np.int32), settings.seeds[batch.seed_places])
            trials = jax.tree.map(partial(split_up, rows=batch.size, mesh=settings.mesh), trials)
            given = hindsight = None  # so that the last batch's are not held while these are made
            with self._blaming("the environment or the baseline", self._runs):
                with running_as(cases[0].environment.code):
                    given = program(generate, gather=False)((environment,), (trials,))
                with running_as(self._code_of_baseline):
                    hindsight = program(look_back, gather=False)((rules, baseline), (trials, given))
            for name in batch.algorithms:
                figures = None
                if self._runs[name][batch.places[0]].missing[batch.seed_places[0]]:
                    with self._blaming(called(name), [name]), running_as(self._codes[name]):
                        shared = (rules, algorithms[name], settings.metrics)
                        figures = np.asarray(program(play, gather=True)(shared, (hindsight, trials, given)), float)
                if figures is not None:
                    self._record(name, batch, figures[: len(batch.places)])
                yield

    def _record(self, name: Any, batch: Batch, figures: np.ndarray) -> None:
        """Take in the `figures` [B, P, F] of one algorithm. The good ones are stored before any error is raised."""
        settings = self._settings
        is_good = np.isfinite(figures[..., _EXCESS]).all(1)
        for place in np.unique(batch.places[is_good]):
            runs = self._runs[name][place]
            rows = is_good & (batch.places == place)
            seed_places = batch.seed_places[rows]
            runs.fill(seed_places, figures[rows])
            if settings.store is not None:
                settings.store.save(runs.fingerprint, settings.seeds[seed_places], figures[rows])
        for row in np.flatnonzero(~is_good):
            case = self._cases[batch.places[row]]
            seed = int(settings.seeds[batch.seed_places[row]])
            fail: OnFailure = partial(self._runs[name][batch.places[row]].fail, batch.seed_places[row])
            thing, made, code = called(name), case.algorithms[name], self._codes[name]
            if np.isfinite(figures[row, :, _COST]).all():
                thing, made, code = "the baseline", case.baseline, self._code_of_baseline
            place = f"{case.place(thing)}, seed {seed}"
            with blaming(place, fail if settings.keeps_errors else None), running_as(case.environment.code + code):
                case.replay(made.recipe, seed)


def groups_of(cases: Sequence[Case], runs: dict[tuple[Any, Case], Runs], settings: Settings) -> list[Group]:
    """Group the `cases` that can share compiled programs, leaving out those with no algorithm to play.

    The keys of `runs` are pairs of an algorithm's name and a case.
    """
    alike: dict[Any, list[Case]] = {}
    for case in cases:
        if case.algorithms:
            parts = (case.environment, case.problem, case.baseline, *case.algorithms.values())
            shapes = signature([part.recipe for part in parts])
            alike.setdefault((case.environment_name, tuple(case.algorithms), shapes), []).append(case)
    return [Group(each, runs, settings) for each in alike.values()]
