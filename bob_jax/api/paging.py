"""`run_paging`: a trace of any hashable ids."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax import Array

from bob_jax import paging
from bob_jax.analysis import bounds
from bob_jax.analysis.intervals import default_lengths
from bob_jax.api import compare
from bob_jax.api.compare import Algorithms, Contest, Maker, Path, Promise, fork
from bob_jax.core.runner import decisions_by_chunk
from bob_jax.core.validate import check_count, check_number, check_tolerance
from bob_jax.errors import InputError
from bob_jax.io.messages import counted, quote
from bob_jax.io.traces import Trace, as_trace
from bob_jax.paging.algorithms import Paper, default_budget
from bob_jax.paging.policy import Cache
from bob_jax.paging.problem import HIT, Shape
from bob_jax.paging.setting import Paging, count_pages
from bob_jax.paging.weights import MAX_WORK, check_work, log_subsets
from bob_jax.paging.yardsticks import optimum_after
from bob_jax.report.result import Curve, Result

PEERS: dict[str, Maker] = {
    "lru": lambda _: paging.LRU(),
    "fifo": lambda _: paging.FIFO(),
    "lfu": lambda _: paging.LFU(),
    "marking": paging.Marking,
    "arc": lambda _: paging.ARC(),
    "sieve": lambda _: paging.SIEVE(),
    "s3fifo": lambda _: paging.S3FIFO(),
}
_KEPT_WINDOWS = 2**21
"""Up to so many requests, all the windows are worked out beside the policies. Past it, one length at a time."""


def _pages(size: Any, distinct: int) -> int:
    """A cache size, which may be a share of the `distinct` pages such as "10%"."""
    if isinstance(size, str) and (share := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", size.strip())):
        if not 0 < float(share[1]) <= 100:
            raise InputError(f"a cache's share of the pages must be above 0% and at most 100%, not {size}")
        return max(round(float(share[1]) * distinct / 100), 1)
    check_count("the cache size", size)
    return int(size)


def _one_size(
    trace: Trace,
    size: int,
    baseline: Any,
    budget: float | None,
    tolerance: float,
    algorithms: Algorithms,
    members: Sequence[Cache],
    seed: int,
    seeds: int | None,
    warmup: int,
    progress: bool,
) -> Result:
    requests, setting = trace.requests, Paging(size, count_pages(trace.requests))
    shape = Shape(setting.num_pages, min(size, setting.num_pages))
    rounds, notes = len(requests), (*trace.notes, "Every page has unit size, and the cache starts empty.")
    if warmup:
        notes += (
            f"The first {counted(warmup, 'request')} only warm the cache. The worst excess alone counts them, since "
            "the budget runs from the start.",
        )
    length = -(-rounds // shape.chunk)
    budget = default_budget(shape.size) if budget is None else budget
    baseline_name, base = compare.name_baseline("lru" if baseline is None else baseline, PEERS)
    levels = Paper(compare.seed_key(seed), paging.LRU()).levels(rounds)
    work = sum(level.work(rounds, shape) for level in levels)
    if algorithms is None and work > MAX_WORK / 20:
        algorithms, notes = (
            ["baseline", "bob"],
            (*notes, "paper is left out, since its exact sampler is slow at this size."),
        )

    def paper(key: Array) -> Cache:
        check_work(levels, rounds, shape)
        return paging.paper(fork(key), baseline=paging.Marking(key) if baseline is None else base(key))

    def bob(key: Array, strict: bool = False) -> Cache:
        return paging.bob(
            fork(key), budget=budget, baseline=base(key), members=members, strict=strict, tolerance=tolerance
        )

    def play(cache: Cache, _: Array, label: str) -> Path:
        if not isinstance(cache, Cache):
            raise InputError(f"an algorithm must be a name or a cache policy, not {quote(cache)}")
        chunks = compare.watched(decisions_by_chunk(cache, requests, setting), length, label if progress else None)
        outcomes = np.concatenate(list(chunks))
        misses = (outcomes != HIT).astype(np.int8)
        return Path(misses, None, outcomes, misses)

    def capped(bound: Any, *parameters: float) -> Any:
        return lambda lengths: np.fmin(compare.bound_at(bound, lengths, shape.size, *parameters), lengths)

    makers = {"baseline": base, "bob": bob, "bob-strict": lambda key: bob(key, True), "paper": paper, **PEERS}
    promises = {
        "bob": Promise(budget, capped(bounds.paging_interval, rounds, min(budget, rounds)), tolerance),
        "bob-strict": compare.strict_promise(budget, tolerance),
        "paper": Promise(
            None if baseline is None else compare.budget_from(bounds.member_prefix, 1, rounds, shape.size),
            capped(bounds.paper_paging_interval, log_subsets(shape), rounds),
        ),
    }
    has_paper = any(name == "paper" for name, _ in compare.choose(algorithms, makers).values())
    if has_paper and baseline is None:
        notes += ("paper follows randomized marking unless a baseline is named, so it has no budget against LRU.",)

    def windows() -> Iterable[np.ndarray]:
        each = setting.best_by_window(requests[warmup:], default_lengths(rounds - warmup))
        return list(each) if rounds <= _KEPT_WINDOWS else each

    contest = Contest(makers, play, promises, windows, trace.ids, length, warmup)
    outcomes, references = compare.compare(
        contest, algorithms, seed, compare.default_seeds(seeds, rounds + has_paper * work / 1000)
    )
    yardsticks = optimum_after(requests, size, warmup), paging.best_fixed(requests[warmup:], size)
    settings = {"cache_size": int(size), "pages": shape.num_pages, "baseline": baseline_name, "format": trace.format}
    settings |= {"tolerance": tolerance, "warmup": int(warmup), "first_ids": list(map(str, trace.ids[:3]))}
    inputs = compare.numbered_rounds(rounds - warmup, warmup).assign(
        page=compare.labelled(requests[warmup:], trace.ids)
    )
    return Result("paging", rounds - warmup, *yardsticks, outcomes, settings, notes, inputs, references)


def run_paging(
    requests: Any,
    cache_size: int | str | Sequence[int | str],
    *,
    baseline: str | Cache | None = None,
    budget: float | None = None,
    tolerance: float = 0.0,
    algorithms: Algorithms = None,
    members: Sequence[Cache] = (),
    seed: int = 0,
    seeds: int | None = None,
    warmup: int = 0,
    progress: bool = False,
) -> Result | Curve:
    """Compare cache policies on a sequence of ids. Several sizes give a `Curve`; "10%" is a share of the distinct ids.

    The keywords are the flags of `bob-jax paging`. Your own policies see pages numbered in order of first use.

    >>> run_paging(list("abcabcabc"), 2, algorithms="lru")["lru"].cost
    9
    """
    if budget is not None:
        check_number("the budget", budget)
    check_tolerance(tolerance)
    check_count("the warm-up", warmup, least=0)
    trace = as_trace(requests)
    if warmup >= len(trace.requests):
        raise InputError(
            f"a warm-up of {warmup:,} leaves none of the {counted(len(trace.requests), 'request')} to count"
        )
    sizes = [_pages(size, len(trace.ids)) for size in np.ravel(np.asarray(cache_size, object)).tolist() or [None]]
    results = {
        size: _one_size(
            trace, size, baseline, budget, float(tolerance), algorithms, members, seed, seeds, int(warmup), progress
        )
        for size in sorted(set(sizes))
    }
    return Curve(results) if np.ndim(cache_size) else results[sizes[0]]
