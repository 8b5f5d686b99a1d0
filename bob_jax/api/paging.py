"""`run_paging`: a trace of any hashable ids."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from jax import Array

from bob_jax import paging
from bob_jax._xla.programs import cpu_by_default
from bob_jax.analysis import bounds
from bob_jax.api import caches
from bob_jax.api.comparison import Comparison, Path, compare, labelled, numbered_rounds
from bob_jax.api.names import Algorithms, Maker, choose, name_baseline
from bob_jax.api.progress import watched
from bob_jax.api.promises import IntervalBounds, Promise, bob_promises, bound_at, budget_from
from bob_jax.api.request import Request
from bob_jax.api.seeds import default_seeds, fork, seed_key
from bob_jax.combiners.bob import LARGEST_BUDGET
from bob_jax.combiners.ladder import PaperGates
from bob_jax.core.runner import decisions_by_chunk
from bob_jax.core.validate import as_members, check_count
from bob_jax.core.windows import default_lengths
from bob_jax.errors import InputError
from bob_jax.io.messages import capacity_refusal, counted, quote
from bob_jax.io.traces.trace import Trace, as_trace
from bob_jax.io.where import Where
from bob_jax.paging.algorithms import PaperCache, default_budget
from bob_jax.paging.optimum import counted_next_uses
from bob_jax.paging.policies.weights import MAX_WORK, MultiplicativeWeights, check_work, log_subsets
from bob_jax.paging.policy import Cache
from bob_jax.paging.problem import HIT, Shape
from bob_jax.paging.sets import Sets
from bob_jax.paging.spec import Paging, count_pages
from bob_jax.report.result import Curve, Result

_KEPT_WINDOWS = 2**21
"""For a trace of up to this many requests, the best fixed cache's costs in all windows are computed at once.

That work runs in the background while the policies run. For a longer trace, one window length is computed at a time.
"""


_MOST_WORK_UNASKED = MAX_WORK / 20
"""If the tables of `paper`'s exact sampler need more cells than this, `paper` runs only when it is asked for."""

_CELLS_PER_REQUEST = 1000
"""When the number of seeds is chosen, this many cells of the sampler's tables count as the work of one request."""

_PERCENTAGE = re.compile(r"(?P<percent>\d+\.?\d*|\.\d+) ?%")


@dataclass(frozen=True, kw_only=True)
class _Request(Request):
    """The keywords of `run_paging` that hold for every size."""

    sets: int
    predictions: Any
    warmup: int

    @property
    def predictions_or_default(self) -> Any:
        return "popu" if self.predictions is None else self.predictions


def _in_pages(size: Any, distinct: float) -> int:
    """A cache size, which may be a share of the `distinct` pages such as "10%"."""
    if refusal := capacity_refusal(size):
        raise InputError(refusal)
    share = _PERCENTAGE.fullmatch(size.strip()) if isinstance(size, str) else None
    if not share:
        check_count("the cache size", size)
        return int(size)
    percent = float(share["percent"])
    if not 0 < percent <= 100:
        raise InputError(f"a cache's share of the pages must be above 0% and at most 100%, not {size}")
    return max(round(percent * distinct / 100), 1)


def _split(trace: Trace, count: int) -> Sets | None:
    """The trace by set, if there is more than one."""
    if count == 1:
        return None
    for page in trace.ids.tolist():
        if not isinstance(page, int):
            raise InputError(f"--sets needs ids that are whole numbers, not {quote(page)}")
    set_of_page = (trace.ids.astype(object) % count).astype(np.int64)
    return Sets(trace.requests, set_of_page)


def _promises(shape: Shape, rounds: int, budget: float, asked: _Request) -> dict[str, Promise]:
    """What is proved of each algorithm, by name."""

    def capped(bound: Any, *parameters: float) -> IntervalBounds:
        """The `bound` for each length of interval, but at most that length, which no regret exceeds."""
        return lambda lengths: np.fmin(bound_at(bound, lengths, shape.size, *parameters), lengths)

    paper_has_a_budget = asked.baseline is not None and asked.sets == 1
    paper_budget = budget_from(bounds.member_prefix, 1, rounds, shape.size) if paper_has_a_budget else None
    log_caches = log_subsets(shape)
    return {
        **bob_promises(budget, asked.tolerance, capped(bounds.paging_interval, rounds, min(budget, rounds))),
        "paper": Promise(paper_budget, capped(bounds.paper_paging_interval, log_caches, rounds)),
        "paper-tuned": Promise(
            budget, capped(bounds.tuned_paging_interval, log_caches, rounds, min(budget, LARGEST_BUDGET))
        ),
    }


@dataclass(frozen=True, kw_only=True)
class _Player:
    """Serves the trace with a cache of one size, and computes the best costs in hindsight."""

    trace: Trace
    sets: Sets | None
    spec: Paging
    warmup: int
    progress: bool

    @property
    def rounds(self) -> int:
        return len(self.trace.requests)

    @property
    def chunks(self) -> int:
        return -(-self.rounds // self.spec.shape.chunk)

    @property
    def sets_in_use(self) -> int:
        return len(self.sets.times) if self.sets else 1

    @property
    def counted_requests(self) -> np.ndarray:
        """The requests after the warm-up."""
        return self.trace.requests[self.warmup :]

    def _outcomes(self, policy: Cache, progress_label: str | None) -> np.ndarray:
        if not isinstance(policy, Cache):
            raise InputError(f"an algorithm must be a name or a cache policy, not {quote(policy)}")
        if self.sets:
            return self.sets.outcomes(policy, ways=self.spec.shape.size)
        by_chunk = decisions_by_chunk(policy, self.trace.requests, self.spec)
        return np.concatenate(list(watched(by_chunk, self.chunks, progress_label)))

    def play(self, policy: Cache, key: Array, label: str) -> Path:
        outcomes = self._outcomes(policy, progress_label=label if self.progress else None)
        misses = (outcomes != HIT).astype(np.int8)
        return Path.certain(misses, choices=outcomes)

    def windows(self) -> Iterable[np.ndarray]:
        """For each length, the best fixed cache's cost in every window. With sets there are none."""
        if self.sets:
            return []
        requests = self.counted_requests
        by_length = self.spec._best_by_window(requests, default_lengths(len(requests)))
        return list(by_length) if self.rounds <= _KEPT_WINDOWS else by_length

    def optimum(self) -> int:
        """The fewest misses after the warm-up."""

        def due_in_set(pages: np.ndarray, times: np.ndarray) -> np.ndarray:
            return counted_next_uses(pages, warmup=int(np.searchsorted(times, self.warmup)))

        due = self.sets.each(due_in_set) if self.sets else counted_next_uses(self.trace.requests, self.warmup)
        outcomes = self._outcomes(paging.Predictions(due), progress_label=None)
        return int(np.count_nonzero(outcomes[self.warmup :] != HIT))

    def best_fixed(self) -> int:
        """The cost of the best fixed cache after the warm-up."""
        if self.sets:
            by_set = zip(self.sets.pages, self.sets.times, strict=True)
            traces = [pages[times >= self.warmup] for pages, times in by_set]
        else:
            traces = [self.counted_requests]
        return sum(paging.best_fixed(pages, self.spec.cache_size) for pages in traces if len(pages))


def _makers(
    player: _Player,
    baseline: Maker,
    budget: float,
    levels: list[MultiplicativeWeights],
    times: Callable[[], np.ndarray],
    asked: _Request,
) -> dict[str, Maker]:
    """Return the makers of the `baseline` and of the algorithms that are built on it.

    `budget` is that of one cache set. `levels` are the multiplicative-weights policies inside `paper`, from which its
    work is estimated.
    """
    members = list(as_members(asked.members))
    if asked.predictions is not None:
        members.append(paging.Predictions(times()))

    def paper(build: Callable[..., Cache], followed: Maker, key: Array) -> Cache:
        """Build one of the paper's caches. Refuse at once if its exact sampler would be too slow on the trace."""
        if not player.sets:
            check_work(levels, player.rounds, player.spec.shape)
        return build(fork(key), baseline=followed(key))

    return {
        **asked.bob_makers(paging.bob, baseline, budget=budget, members=members),
        "paper": partial(paper, paging.paper, paging.Marking if asked.baseline is None else baseline),
        "paper-tuned": partial(paper, partial(paging.paper_tuned, budget=budget), baseline),
    }


def _one_size(player: _Player, times: Callable[[], np.ndarray], asked: _Request) -> Result:
    """The report for one cache size. `times()` gives the predicted times of next use."""
    shape = player.spec.shape
    rounds = player.rounds
    in_use = player.sets_in_use
    budget = default_budget(shape.size) * in_use if asked.budget is None else asked.budget
    augmented = caches.augmented(times)
    peers = caches.PLAIN | augmented
    baseline_name, baseline = name_baseline("lru" if asked.baseline is None else asked.baseline, peers)
    levels = PaperCache(seed_key(asked.seed), baseline=paging.LRU(), gates=PaperGates()).levels(rounds)
    makers = _makers(player, baseline, budget / in_use, levels, times, asked) | peers
    paper_work = sum(level.work(rounds, shape) for level in levels)

    notes = _remarks(player, asked)
    algorithms = asked.algorithms
    if algorithms is None and (player.sets or paper_work > _MOST_WORK_UNASKED):
        algorithms = ["baseline", "bob"]
        notes.append("paper is left out, since its exact sampler is slow at this size.")
    names = {chosen.name for chosen in choose(algorithms, makers).values()}
    if "paper" in names and asked.baseline is None:
        notes.append("paper follows randomized marking unless a baseline is named, so it has no budget against LRU.")
    if asked.predictions is not None or augmented.keys() & {*names, baseline_name}:
        notes.append(caches.prediction_note(asked.predictions_or_default, times()))

    comparison = Comparison(
        makers=makers,
        play=player.play,
        promises=_promises(shape, rounds, budget, asked),
        windows=player.windows,
        choice_labels=player.trace.ids,
        chunks=player.chunks,
        warmup=asked.warmup,
    )
    work = rounds + paper_work / _CELLS_PER_REQUEST if names & {"paper", "paper-tuned"} else rounds
    outcomes = compare(comparison, algorithms, seed=asked.seed, seeds=default_seeds(asked.seeds, work))
    requests = player.counted_requests
    return Result(
        problem="paging",
        rounds=len(requests),
        optimum=player.optimum(),
        best_fixed=player.best_fixed(),
        settings={
            "cache_size": player.spec.cache_size,
            "pages": player.spec.num_pages,
            "baseline": baseline_name,
            "format": player.trace.format,
            "tolerance": asked.tolerance,
            "warmup": asked.warmup,
            "first_ids": [str(page) for page in player.trace.ids[:3]],
            "sets": asked.sets,
            "sets_in_use": in_use,
        },
        notes=tuple(notes),
        inputs=numbered_rounds(len(requests), done=asked.warmup).assign(page=labelled(requests, player.trace.ids)),
        **outcomes._asdict(),
    )


def _remarks(player: _Player, asked: _Request) -> list[str]:
    """The notes that do not depend on the algorithms."""
    notes = [*player.trace.notes, "Every page has unit size, and the cache starts empty."]
    if asked.sets > 1:
        notes.append(
            f"The cache size is that of each set. {player.sets_in_use:,} of the {asked.sets:,} sets are in use, and "
            "have equal shares of the budget. The bound on intervals holds within each set, and is not shown."
        )
    if asked.warmup:
        notes.append(
            f"The first {counted(asked.warmup, 'request')} only warm the cache. The worst excess alone counts them, "
            "since the budget runs from the start."
        )
    size = int(player.spec.cache_size)
    most_pages = max(map(len, player.sets.names)) if player.sets else len(player.trace.ids)
    if size >= most_pages:
        notes.append(
            f"A cache of {counted(size, 'page')} holds every page of "
            f"{'its set' if player.sets else 'the trace'}, so only first requests miss. "
            "The cache size counts pages, not bytes."
        )
    return notes


@cpu_by_default
def run_paging(
    requests: Any,
    cache_size: int | str | Sequence[int | str],
    *,
    baseline: str | Cache | None = None,
    budget: float | None = None,
    tolerance: float = 0.0,
    sets: int = 1,
    predictions: Any = None,
    algorithms: Algorithms = None,
    members: Sequence[Cache] = (),
    seed: int = 0,
    seeds: int | None = None,
    warmup: int = 0,
    where: Where = None,
    progress: bool = False,
) -> Result | Curve:
    """Compare cache policies on a trace. Every page has unit size, and the cache starts empty.

    Args:
        requests: Any hashable ids [T], or what `read_trace` returns.
        cache_size: k, in pages, or a share of the distinct pages such as "10%"; or several of these.
        baseline: A policy or its name. By default LRU.
        budget: How many more misses than the baseline `bob` may have. By default 2k for each set in use.
        tolerance: The budget grows by this share of the baseline's misses.
        sets: For a set-associative cache, the number of sets of k pages each. A page's set is its id modulo this.
        predictions: For each request, when its page is next used [T], counted in requests from 0. Or a predictor:
            "popu", "pleco" or "noisy:SIGMA". `bob` gains a member that trusts them.
        algorithms: Names, or a mapping from your labels to names or policies. By default baseline, paper and bob.
        members: Your own policies, which `bob` follows when they do well. They see pages numbered by first use.
        seed: For all random choices.
        seeds: How many runs to average. By default 8, and fewer on long traces.
        warmup: How many of the first requests to leave out of the counts.
        where: If `requests` is a DataFrame, the rows to keep, as in `read_trace`. Its one other column holds the ids.
        progress: Show a bar on a terminal.

    Returns:
        The misses and guarantees of each policy; for several sizes, a `Curve` of such results.

    Example:
        >>> run_paging(list("abcabcabc"), 2, algorithms="lru")["lru"].cost
        9
    """
    check_count("the number of sets", sets)
    check_count("the warm-up", warmup, least=0)
    trace = as_trace(requests, where)
    if warmup >= len(trace.requests):
        raise InputError(
            f"a warm-up of {warmup:,} leaves none of the {counted(len(trace.requests), 'request')} to count"
        )
    asked = _Request.of(locals() | {"sets": int(sets), "warmup": int(warmup)})
    split = _split(trace, asked.sets)
    pages_per_set = len(trace.ids) / (len(split.times) if split else 1)
    given_sizes = np.ravel(np.asarray(cache_size, object)).tolist() or [None]  # An empty list is refused, as None is.
    sizes = [_in_pages(size, pages_per_set) for size in given_sizes]
    times = cache(lambda: caches.predicted(asked.predictions_or_default, trace.requests, split, seed_key(seed)))
    results = {}
    for size in sorted(set(sizes)):
        spec = Paging(size, num_pages=count_pages(trace.requests))
        player = _Player(trace=trace, sets=split, spec=spec, warmup=asked.warmup, progress=progress)
        results[size] = _one_size(player, times, asked)
    return Curve(results) if np.ndim(cache_size) else results[sizes[0]]
