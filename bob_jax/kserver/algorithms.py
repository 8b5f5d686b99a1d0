"""`bob` and the paper's algorithms for k-server. Each supplies its members to a construction in `combiners`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from bob_jax._xla import keys
from bob_jax.combiners.bob import BobMembers, BudgetTerms, compose_bob, default_budget, usable_budget
from bob_jax.combiners.gate import ScalarFunction
from bob_jax.combiners.ladder import MemberLadder, PaperGates
from bob_jax.combiners.members import mix
from bob_jax.combiners.paper import compose_paper
from bob_jax.combiners.tracker import lazy_leader
from bob_jax.combiners.tuned import distinct_timescales, tuned_over_members
from bob_jax.combiners.wrappers import SkippingTies
from bob_jax.core.coupling import Sampled
from bob_jax.core.lazy import Plan, as_learner
from bob_jax.core.learner import Learner, Number
from bob_jax.core.module import static
from bob_jax.core.team import Team
from bob_jax.core.validate import as_members, check_amount, check_number, member_names
from bob_jax.experts import ladders
from bob_jax.kserver.dispatch import Dispatcher
from bob_jax.kserver.policies import Balance, Greedy, WorkFunction

HEURISTICS = (WorkFunction(move_scale=np.array([1.0, 0.5, 2.0, 8.0])), Greedy())
"""The heuristics that `bob` combines when the configurations can be listed.

They are the work function algorithm, three variants that give the cost of a move less or more weight, and the greedy
algorithm, which considers only the cost of the move.
"""

LIGHT_HEURISTICS = (Balance(weight=np.array([0.1, 0.3, 0.03, 1.0, 0.0]), memory=np.array([20.0, 5, 200, 1, 1])),)
"""The heuristics for spaces with too many configurations to list. The last one, with weight 0, is greedy."""


def _budget_in_units(budget: Number | None, plan: Plan) -> Number:
    """`budget` in the unit that the members work in, or the default budget if it is None."""
    return default_budget(plan.spec.servers / 2) if budget is None else budget / plan.spec.unit


class BobDispatcher(Dispatcher, trusted=True):
    """What `bob` returns."""

    key: Array
    budget: Number | None
    baseline: Dispatcher | None
    members: tuple[Dispatcher, ...]
    strict: bool = static(False)
    tolerance: Number = 0.0
    names: tuple[str, ...] = static(())  # of the members

    @property
    def _bob(self) -> Any:
        return self

    def _learner(self, plan: Plan) -> Any:
        space = plan.spec
        diameter = space.servers / 2
        heuristics = HEURISTICS if space.listable else LIGHT_HEURISTICS
        built_in = BobMembers(
            heuristics=tuple(as_learner(heuristic, plan) for heuristic in heuristics),
            leader=SkippingTies(lazy_leader(diameter, patience=0.25)),
            draw=lambda stakes: Sampled(stakes, self.key),
            every_fixed_position=space.listable,
        )
        default_baseline = WorkFunction() if space.listable else Greedy()
        baseline = as_learner(self.baseline or default_baseline, plan)
        own = [as_learner(member, plan) for member in self.members]
        problem = plan.with_fixed_positions() if space.listable else plan.problem
        terms = BudgetTerms(budget=_budget_in_units(self.budget, plan), tolerance=self.tolerance)
        return compose_bob(
            problem, terms, baseline=baseline, own=own, members=built_in, strict=self.strict, names=self.names
        )


def bob(
    key: Array,
    *,
    budget: Number | None = None,
    baseline: Dispatcher | None = None,
    members: Sequence[Dispatcher] | Mapping[str, Dispatcher] = (),
    strict: bool = False,
    tolerance: Number = 0.0,
) -> Dispatcher:
    """The default algorithm. Pass it to `simulate`, or to `bob_jax.run` with a `Space`.

    On every prefix its expected cost is at most the baseline's plus the budget. On every interval it has low regret
    to the best fixed placement, unless there are more than 200,000 of those.

    Args:
        key: For its random choices.
        budget: A distance; by default 5·(k + 2) times the largest distance.
        baseline: By default the work function algorithm, or greedy if there are more than 200,000 placements.
        members: Your own algorithms, which it follows when they do well. A dict gives them names.
        strict: Keep the budget on every run, but give up the bound on intervals.
        tolerance: Each round the budget grows by this share of what the baseline paid.

    Returns:
        A k-server algorithm.

    Example:
        >>> import jax
        >>> from bob_jax import kserver, run
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> algorithm = bob(jax.random.key(0), budget=4.0, strict=True)
        >>> bool(run(algorithm, requests, space).total <= run(kserver.WorkFunction(), requests, space).total + 4)
        True
    """
    if budget is not None:
        check_amount("budget", budget)
    return BobDispatcher(
        key=key,
        budget=budget,
        baseline=baseline,
        members=as_members(members),
        strict=strict,
        tolerance=tolerance,
        names=member_names(members),
    )


AdaptiveLadder = Callable[[int, float, int], Learner]
"""Builds a learner for experts from the number of options N, the switching cost D and the horizon T."""


def _over_placements(plan: Plan, adaptive: AdaptiveLadder, key: Array) -> Learner:
    """Follow one random path of an `adaptive` ladder whose options are the placements."""
    team = Team(plan.with_fixed_positions(), members=())
    learner = adaptive(plan.spec.num_configurations, plan.spec.servers / 2, plan.known.known_horizon("paper"))
    return mix(learner, team, draw=partial(Sampled, key=key), with_options=True)


def _over_baseline(plan: Plan, ladder: MemberLadder, baseline: Dispatcher, adaptive: AdaptiveLadder, key: Array) -> Any:
    """Theorem 3.3: follow one random path of `ladder` over the `baseline` and an `adaptive` ladder of placements."""
    path_key, adaptive_key = keys.split(key)
    return compose_paper(
        plan.problem,
        ladder,
        baseline=as_learner(baseline, plan),
        levels=[_over_placements(plan, adaptive, adaptive_key)],
        draw=partial(Sampled, key=path_key),
    )


class PaperAdaptive(Dispatcher, trusted=True):
    """What `paper_adaptive` returns."""

    key: Array
    gates: PaperGates

    def _learner(self, plan: Plan) -> Any:
        return _over_placements(plan, partial(ladders.adaptive_ladder, gates=self.gates), self.key)


def paper_adaptive(key: Array) -> Dispatcher:
    """`experts.paper_adaptive` over all placements: low regret on every interval, and no competitive ratio.

    The source is Daniely and Mansour (2019), Corollary 2.3.

    Args:
        key: For its random choices.

    Returns:
        A k-server algorithm. It needs the number of requests, and at most 200,000 placements.

    Example:
        >>> import jax
        >>> from bob_jax import kserver, run
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> round(run(paper_adaptive(jax.random.key(0)), requests, space).total.item())
        22
    """
    return PaperAdaptive(key, PaperGates())


class PaperDispatcher(Dispatcher, trusted=True):
    """What `paper` returns."""

    key: Array
    baseline: Dispatcher
    gates: PaperGates

    def _learner(self, plan: Plan) -> Any:
        horizon = plan.known.known_horizon("paper")
        ladder = self.gates.over_members(horizon, scale=plan.spec.servers / 2, shared=True)
        adaptive = partial(ladders.adaptive_ladder, gates=self.gates)
        return _over_baseline(plan, ladder, self.baseline, adaptive, self.key)


def paper(
    key: Array,
    *,
    baseline: Dispatcher | None = None,
    shape: ScalarFunction | None = None,
    clock: ScalarFunction | None = None,
    leak: Number | None = None,
) -> Dispatcher:
    """The paper's algorithm for k-server: the baseline's competitive ratio, and low regret on every interval.

    It is Theorem 3.3 over `baseline` and `paper_adaptive`.

    The source is Daniely and Mansour (2019), Corollary 2.8.

    Args:
        key: For its random choices.
        baseline: By default the work function algorithm.
        shape: Of the gates, as for `combiners.Gate`. The paper's bounds assume no `shape`, `clock` or `leak`.
        clock: Of the gates, as for `combiners.Gate`.
        leak: Z, at most 1/e. By default it is 1/(2T·log₂T), with T rounded up to a power of two.

    Returns:
        A k-server algorithm. It needs the number of requests, and at most 200,000 placements.

    Example:
        >>> import jax
        >>> from bob_jax import kserver, run
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> round(run(paper(jax.random.key(0)), requests, space).total.item())  # so short a run stays with the baseline
        7
    """
    return PaperDispatcher(key, WorkFunction() if baseline is None else baseline, PaperGates(shape, clock, leak))


class TunedDispatcher(Dispatcher, trusted=True):
    """What `paper_tuned` returns."""

    key: Array
    baseline: Dispatcher
    budget: Number | None

    def _learner(self, plan: Plan) -> Any:
        timescales = distinct_timescales(plan.known.known_horizon("paper_tuned"))
        budget = usable_budget(_budget_in_units(self.budget, plan))
        ladder = tuned_over_members(plan.problem, timescales, budget, shared=True)
        return _over_baseline(plan, ladder, self.baseline, ladders.tuned_adaptive, self.key)


def paper_tuned(key: Array, *, budget: Number | None = None, baseline: Dispatcher | None = None) -> Dispatcher:
    """`paper` with the gates of `experts.paper_tuned`: within a budget of the baseline, with low regret on intervals.

    Args:
        key: For its random choices.
        budget: How far it may fall behind the baseline in expectation, as a distance. The default is `bob`'s.
        baseline: By default the work function algorithm.

    Returns:
        A k-server algorithm. It needs the number of requests, and at most 200,000 placements.

    Example:
        >>> import jax
        >>> from bob_jax import kserver, run
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> round(run(paper_tuned(jax.random.key(0), budget=0), requests, space).total.item())  # the baseline's cost
        7
    """
    if budget is not None:
        check_number("budget", budget)
    return TunedDispatcher(key, WorkFunction() if baseline is None else baseline, budget)
