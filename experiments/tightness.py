"""Attained / proved for every bound: the worst that `attack` finds, or for caches and servers built sequences."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import Constant, analysis, combiners, experts, kserver, mts, paging
from bob_jax.analysis import bounds
from bob_jax.paging.policies.rules import perturbed_leader
from bob_jax.paging.policies.weights import log_subsets
from bob_jax.paging.problem import Shape
from bob_jax.report.styles import BLUE
from experiments import common, cruel, plots


def searched(key, quick, learner, rounds, bound, cost=1.0, **where):
    """For two options. `where` says against whom and on which intervals, as for `attack`.

    The longest inputs get a shorter search than the default.
    """
    effort = {"restarts": 2, "steps": 2} if quick else {"restarts": 8, "steps": 30} if rounds > 4096 else {}
    return analysis.attack(learner, cost, (rounds, 2), bound, key, **effort, **where).ratio


def experts_cases(key, quick):
    short, long = (64, 64) if quick else (1024, 16_384)
    search, first, leak = partial(searched, key, quick), {"against": Constant(0)}, 1 / short
    gate, stakes, prefix = combiners.Gate(float(short), leak), combiners.Stakes(1.0, 1.0), {**first, "prefixes": True}
    yield "Theorem 5.5, expert 0 on prefixes", search(gate, short, lambda n: bounds.gate_prefix(n, leak, 1.0), **prefix)
    yield "stakes, budget", search(stakes, short, 1.0, **prefix)
    if quick:
        return
    yield (
        "Theorem 5.5, expert 0 on intervals",
        search(gate, 4 * short, lambda n: bounds.gate_base(n, short, leak, 1.0), **first),
    )
    yield (
        "Theorem 5.5, expert 1",
        search(gate, 4 * short, bounds.gate_other(short, leak, 1.0), against=Constant(1), lengths=[short // 2, short]),
    )
    other = experts.paper_fixed_share(2, 1.0, 128.0)
    pair = combiners.combine_two(Constant(0), other, float(short), leak, 1.0)
    yield (
        "Theorem 5.10, algorithm 0",
        search(pair, 4 * short, lambda n: 2 * bounds.gate_base(n, short, leak, 1.0), **first),
    )
    yield (
        "Theorem 5.10, algorithm 1",
        search(pair, 4 * short, 2 * bounds.gate_other(short, leak, 1.0), against=other, lengths=[short]),
    )
    weights = bob_jax.run(gate, analysis.flipping(4 * short, short), 1.0, record="decision").records[:, 1]
    yield "Lemma 5.11, slowness", np.abs(np.diff(weights)).max() / bounds.gate_slowness(short, leak, 1.0)
    ladder, members = experts.paper(2, 1.0, long), combiners.member_ladder(long, 1.0, shared=True)
    yield "Theorem 5.12, the base", search(ladder, long, bounds.ladder_prefix(long, 1.0), **prefix)
    yield "Theorems 5.12 (1) and 2.1, intervals", search(ladder, long, lambda n: bounds.paper_interval(n, 2, 1.0, long))
    yield "Theorem 3.3, the base", search(members, long, bounds.member_prefix(long, 1.0), **prefix)
    yield (
        "Theorem 3.3, intervals",
        search(members, long, lambda n: bounds.ladder_interval(n, 1.0, long, 1.0), against=Constant(1)),
    )
    yield (
        "Corollary 2.4, intervals",
        search(
            mts.paper(2, 1.0, long, key=key, baseline=0), long, lambda n: bounds.member_interval(n, 2, 1.0, long, 2.0)
        ),
    )
    share = experts.paper_fixed_share(2, 1.0, float(short))
    yield (
        "Theorem 6.3, Fixed Share",
        search(share, 4 * short, bounds.fixed_share(2, 1.0, short), lengths=[short // 2, short]),
    )
    yield (
        "Theorem 8.1, Hedge",
        search(experts.paper_hedge(2, 1.0, short), short, bounds.hedge(2, 1.0, short), lengths=[short]),
    )
    yield "stakes, intervals", search(stakes, short, lambda n: bounds.stakes_interval(stakes, n, short, 0.5, 1))
    yield "guard, budget", search(experts.bob(1.0, strict=True), short, 10.0, **prefix)
    yield "bob, budget", search(experts.bob(1.0), short, 10.0, **prefix)
    yield "bob, intervals", search(experts.bob(1.0), 8192, lambda n: bounds.bob_interval(n, 2, 1.0, 8192))
    lengths = [512, 1024, 2048]
    certified = partial(analysis.certificate, switch_cost=1.0, lengths=lengths, baseline=0)
    found = analysis.attack(
        experts.bob(1.0), 1.0, (8192, 2), certified, key, lengths=lengths, restarts=8, steps=30, reads_losses=True
    )
    yield "bob, the certificate of the table", found.ratio


def _of_intervals(outcome, bound):
    return max(each.regret / bound(each.length) for each in outcome.intervals)


def other_cases(key, quick):
    rounds, size, seed = 256 if quick else 32_768, 4, int(jax.random.randint(key, (), 0, 10**6))
    turns, rng = np.arange(rounds), np.random.default_rng(seed)
    # A hot set that changes once, among enough cold pages that recency is no guide.
    traces = [
        np.where(turns % 16 < 3, 8 + turns % 5, turns % 4 + 4 * (turns > rounds // share)) for share in (2, 8, 32)
    ] + [turns % 5]

    def worst(make, bound):
        return max(
            ((paging.simulate(make, trace, size) != paging.HIT).sum() - paging.best_fixed(trace, size)) / bound(trace)
            for trace in traces
        )

    def entropy(trace):
        return log_subsets(Shape(trace.max() + 1, size))

    yield (
        "perturbed leader",
        worst(perturbed_leader(size, rounds, key), lambda _: bounds.perturbed_leader(size, rounds)),
    )
    if quick:
        return
    for coupling in ("redraw", "one-swap"):
        yield (
            f"Theorem 2.6, {coupling}",
            worst(
                paging.MultiplicativeWeights(key, None, coupling),
                lambda trace, c=coupling: bounds.subset_weights(size, entropy(trace), rounds, c),
            ),
        )
    results = [bob_jax.run_paging(trace, size, algorithms="bob,paper", seed=seed, seeds=1) for trace in traces]
    yield (
        "bob on paging, intervals",
        max(
            _of_intervals(each["bob"], lambda n: bounds.paging_interval(n, size, rounds, 2 * size)) for each in results
        ),
    )
    yield (
        "Corollary 2.7, intervals",
        max(
            _of_intervals(each["paper"], lambda n, t=trace: bounds.paper_paging_interval(n, size, entropy(t), rounds))
            for each, trace in zip(results, traces, strict=True)
        ),
    )
    points = rng.random((5, 2))
    space = kserver.Space(np.abs(points[:, None] - points).sum(-1), 2)
    requests = cruel.requests(kserver.WorkFunction(), space, rounds)
    result = bob_jax.run_kserver(requests, 2, distances=space.distances, algorithms="bob,baseline", seed=seed, seeds=1)
    yield (
        "bob on k-server, intervals",
        _of_intervals(
            result["bob"],
            lambda n: (
                space.unit
                * bounds.kserver_interval(n, space.num_configurations, 2, rounds, result["bob"].budget / space.unit)
            ),
        ),
    )
    yield "k-server work function, ratio", result["baseline"].cost / result.optimum / 3
    tree = mts.tree_descent(space.distances, key)
    for name, learner, cost, ratio in [
        ("work function", mts.WorkFunction(1.0), 1.0, 9),
        ("marking", mts.Marking(1.0), 1.0, bounds.marking_ratio(5)),
        ("tree descent", tree, space.distances, bounds.tree_ratio(5, tree.depth)),
    ]:
        losses = cruel.tasks(mts.WorkFunction(cost) if learner is tree else learner, cost, 5, rounds, 0.0625)
        # A competitive ratio allows an additive constant: here, the ratio times the longest move.
        proved = ratio * (mts.offline_optimum(losses, cost) + np.max(cost))
        yield f"MTS {name}, ratio", bob_jax.run(learner, losses, cost).total / proved


def measure(options):
    key = jax.random.key(options.seed)
    found = (each for cases in (experts_cases, other_cases) for each in cases(key, options.quick))
    return pd.DataFrame({"bound": name, "ratio": float(ratio)} for name, ratio in found)


def draw(frame):
    frame = frame.sort_values("ratio", ascending=False, kind="stable")
    figure, (axes,) = plots.panels(1, 8, 7)
    colours = [BLUE if name.startswith("bob") else "0.7" for name in frame["bound"]]
    axes.bar_label(axes.barh(frame["bound"], frame["ratio"], color=colours), fmt="%.3g", padding=3, fontsize=8)
    axes.set(xscale="log", xlabel="attained / proved", xlim=(1e-4, 2.5), ylim=(len(frame) - 0.4, -0.6))
    return figure


if __name__ == "__main__":
    common.run("tightness", common.arguments(__doc__))
