"""A run of any problem in which chex asserts the invariants."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from bob_jax._xla.programs import jit_once
from bob_jax.analysis import checked_distances
from bob_jax.blend.algorithms import Baseline
from bob_jax.blend.problem import Forecasting
from bob_jax.combiners import Follow, Guard
from bob_jax.core.algorithm import Algorithm
from bob_jax.core.coupling import joint, total_variation
from bob_jax.core.driver import PreparedRun
from bob_jax.core.faults import Fault
from bob_jax.core.game import Game, spread
from bob_jax.core.learner import Budget, Constant, Learner, Number, Play, Replay, State
from bob_jax.core.numerics import as_float, roundoff
from bob_jax.core.positions import Position, count_rows, row_at, row_shape
from bob_jax.core.problem import Problem, ProblemSpec
from bob_jax.core.rounds import Round, Run, first_carry, recorded
from bob_jax.core.runner import Stated, as_spec, play_whole, prepare
from bob_jax.core.validate import check_amount, check_number, is_traced
from bob_jax.errors import InputError
from bob_jax.paging.policy import CheckedCache
from bob_jax.paging.problem import Caches

TOLERANCE = 1e-5

_OVER_BUDGET = "the budget is exceeded"
_RECORD = ("cost", "decision")

Broken = dict[str, Array]
"""For each invariant, the first round that breaks it, or 0."""


def _first_round(errors: Array, first: int = 1) -> Array:
    """The number of the first round in which one of the `errors` [T, ...] is too large, or NaN; 0 if there is none.

    The first row of the `errors` belongs to the round with the number `first`.
    """
    holds = (errors <= TOLERANCE).all(tuple(range(1, errors.ndim)))
    return jnp.pad(~holds, (first, 0)).argmax()


def _fault_round(fault: Fault) -> Array:
    return jnp.maximum(-fault.rounds, 0)


@jax.jit  # It sorts the keys of the result, which are already in that order.
def _check_distributions(weights: Array, slowness: Number) -> Broken:
    """Check that the `weights` [T, ..., N] are distributions, each within `slowness` of the one in the round before."""
    off_simplex = jnp.maximum(jnp.abs(weights.sum(-1) - 1), -weights.min(-1))
    too_fast = total_variation(weights[:-1], weights[1:]) - as_float(slowness)
    return {
        "the decision is not on the simplex": _first_round(off_simplex),
        "the slowness bound is exceeded": _first_round(too_fast, first=2),
    }


@jax.jit
def _first_round_of_wrong_marginals(decisions: Array, plays: Play) -> Array:
    """The first round in which the coupling of two consecutive plays does not have their decisions as its marginals."""

    def error(pair: tuple[tuple[Play, Array], tuple[Play, Array]]) -> Array:
        (before, _), (after, _) = pair
        matrix = joint(before.weights, after.weights)
        errors = [
            spread(Play(matrix.sum(axis), play.positions), decision.size) - decision
            for axis, (play, decision) in zip((1, 0), pair, strict=True)
        ]
        return jnp.abs(jnp.stack(errors)).max()

    rows = (plays, decisions)
    return _first_round(lax.map(error, (row_at(rows, slice(-1)), row_at(rows, slice(1, None)))), first=2)


class Observed(NamedTuple):
    """A run, and what the checks need of it."""

    run: Run
    costs: Array  # [T], expected over the combiner's draws
    mixer: Learner | None = None  # what plays distributions: over options, or over members
    weights: Array | None = None  # [T, N], its decisions
    plays: Play | None = None
    members: Any = None  # [T, M], the choices of a combination's members


class _CombinerRound(NamedTuple):
    """What is recorded of one round of a combination."""

    shown: dict[str, Array]  # the records that the caller gets
    choices: Any  # [M], the members' for this round
    played: Any  # [M], their positions in the state behind the decision
    weights: Any  # [M] in that state, if one member is drawn by them


def _draws_a_member(learner: Any) -> bool:
    return isinstance(learner, Follow) and learner._weigher is not None


def _weights_in(learner: Any, state: State) -> Array | None:
    """The weights from which `learner` draws its next member, if it does so."""
    if not _draws_a_member(learner):
        return None
    return learner.combiner._weights_behind_choice(state.combiner, learner._count_members(state.team))


def _combiner_round(learner: Any, happened: Round) -> _CombinerRound:
    team = happened.state.team
    shown = recorded(_RECORD, happened)
    return _CombinerRound(shown, learner.team.positions(team), team.played, _weights_in(learner, happened.state))


def _one_round_earlier(first: Any, rows: Array) -> Array:
    return jnp.concatenate([first[None], rows[:-1]])


def _observe_members(prepared: PreparedRun, observations: Any, context: Any) -> Observed:
    """Run a combination of members, and record the members' choices.

    If the combination draws one member to follow, the costs in the result are the expected costs over that draw, which
    are the a_t of docs/guarantees.md.
    """
    learner: Any = prepared.learner
    problem = learner.team.game

    def member_costs(before: Any, observation: Any, choices: Any) -> Array:
        paid = jax.vmap(problem._pay, in_axes=(0, None, 0))(before, observation, choices)
        costs = paid.loss + paid.move
        return jnp.append(costs, problem._fixed_costs(observation)) if learner.with_options else costs

    run = play_whole(prepared, observations, context, partial(_combiner_round, learner))
    shown, choices, before, weights = run.records
    run = run._replace(records=shown)
    if weights is None:
        return Observed(run, shown["cost"], members=choices)
    if learner.lookahead:  # The state behind a decision is then the one after its round.
        first = prepared.carry.state
        before = jax.tree.map(_one_round_earlier, first.team.played, before)
        weights = _one_round_earlier(_weights_in(learner, first), weights)
    followed = (weights * jax.vmap(member_costs)(before, observations, choices)).sum(1)
    changes = problem.diameter * jnp.pad(total_variation(weights[:-1], weights[1:]), (1, 0))
    places = jnp.broadcast_to(jnp.arange(weights.shape[1]), weights.shape)
    return Observed(
        run,
        costs=problem._unit * (followed + changes),
        mixer=learner._weigher,
        weights=weights,
        plays=Play(weights, places),
        members=choices,
    )


def _observe(prepared: PreparedRun, observations: Any, context: Any) -> Observed:
    learner = prepared.learner
    if isinstance(prepared.problem, Game):
        run = play_whole(prepared, observations, context, ("cost", "decision", "play"))
        return Observed(run, run.records["cost"], learner, run.records["decision"], run.records["play"])
    if _draws_a_member(learner) or (learner._has_team and not prepared.problem._is_numbered):
        return _observe_members(prepared, observations, context)
    run = play_whole(prepared, observations, context, _RECORD)
    return Observed(run, run.records["cost"])


def _check_distances(problem: Problem, requests: Any, seen: Observed, others: list[Position]) -> Broken:
    """Check a user's distance among the positions of the learner, of its members and of `others`, each [T]."""
    columns = [jax.tree.map(lambda leaf: leaf[:, None], each) for each in (seen.run.records["decision"], *others)]
    columns += [] if seen.members is None else [seen.members]
    positions = lax.stop_gradient(jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *columns))
    problem, requests = lax.stop_gradient((problem, requests))
    staying, too_far, triangle = checked_distances.first_rounds_broken(problem, positions)
    following = checked_distances.cost_of_following(problem, positions, requests)
    return {
        "the distance from a position to itself is not 0": staying,
        "the distance between two positions is not between 0 and the diameter": too_far,
        "the triangle inequality fails on the positions that have occurred": triangle,
        "joining a member costs more than its round and the triangle inequality allow": _first_round(following),
    }


def _alone(learner: Learner, problem: Problem, observations: Array, context: Any) -> Run:
    """Run `learner` from its initial state, separately from the run being checked. Record "cost" and "decision"."""
    carry = jit_once(first_carry)(
        learner, problem, num_options=0 if problem._lazy else problem._width(row_shape(observations))
    )
    return play_whole(PreparedRun(learner, learner, problem, carry), observations, context, _RECORD)


def _first_round_over(budget: Budget, ours: Array, theirs: Array, rounding: Number) -> Array:
    """The first round by which the costs `ours` [T] have passed `theirs` by more than `budget`; 0 if there is none."""
    earned = Guard(budget.amount, budget.tolerance, budget.offset).earned(theirs)
    return _first_round(jnp.cumsum(ours - theirs - earned - rounding) - as_float(budget.amount))


def _check_choices(
    prepared: PreparedRun, observations: Array, context: Any, slowness: Number | None, promised: Budget | None
) -> tuple[Run, Broken]:
    """Run any problem but a blend, and check its invariants."""
    problem = prepared.problem
    seen = _observe(prepared, observations, context)
    broken: Broken = {}
    if seen.mixer is not None:
        limit = seen.mixer.proved_slowness() if slowness is None else slowness
        broken = _check_distributions(seen.weights, limit)
        broken["the coupling's marginals are wrong"] = _first_round_of_wrong_marginals(seen.weights, seen.plays)
    broken[f"a learner {problem._mistake}, or an observation is out of range,"] = _fault_round(seen.run.carry.fault)
    if isinstance(problem, Caches):
        real_cache = CheckedCache(Replay(seen.run.records["decision"]), problem)
        replayed = _alone(real_cache, problem, observations, context=None)
        broken["the cache is not a real one"] = _fault_round(replayed.carry.fault)
    baseline = None if promised is None else _alone(promised.baseline, problem, observations, context).records
    if not problem._is_numbered:  # These come first, since a false distance may be the cause of the rest.
        others = [] if baseline is None else [baseline["decision"]]
        broken = _check_distances(problem, observations, seen, others) | broken
    if promised is not None and baseline is not None:
        theirs = baseline["cost"] / problem._unit
        rounding = roundoff() * (problem._max_cost + problem.diameter)
        if problem._has_relative_losses:
            rounding += roundoff() * jnp.abs(theirs)
        broken[_OVER_BUDGET] = _first_round_over(promised, seen.costs / problem._unit, theirs, rounding)
    return seen.run, broken


def _check_blend(
    prepared: PreparedRun, truths: Array, forecasts: Any, slowness: Number | None, promised: Budget | None
) -> tuple[Run, Broken]:
    """Run a blend, and check its invariants."""
    problem = prepared.problem
    assert isinstance(problem, Forecasting)
    run = play_whole(prepared, truths, forecasts, _RECORD)
    weights = run.records["decision"]
    by_row = as_float(forecasts).reshape(weights.shape)
    broken = {
        f"a learner {problem._mistake},": _fault_round(run.carry.fault),
        **_check_distributions(weights, 1.0 if slowness is None else slowness),
        "a missing forecast has weight": _first_round(jnp.where(jnp.isnan(by_row), weights, 0).sum(2)),
    }
    if promised is not None:
        theirs = _alone(promised.baseline, problem, truths, forecasts).records
        # Rounding may have moved each round's loss. A far forecaster counts toward that only as much as its weight.
        errors = jnp.nan_to_num(jnp.abs(by_row - as_float(truths)[:, :, None]))
        reach = ((weights + theirs["decision"]) * errors).sum(2)
        rounding = roundoff() * jnp.maximum(problem.loss(reach), problem.loss(-reach)).sum(1)
        broken[_OVER_BUDGET] = _first_round_over(promised, run.records["cost"], theirs["cost"], rounding)
    return run, broken


def _assert_none_broken(invariants: tuple[str, ...], rounds: Any) -> None:
    """Raise an `AssertionError` if any of the `invariants` is broken.

    `rounds` [..., invariants] holds the first round in which each invariant is broken, or 0 if it always holds.
    """
    for invariant, first in zip(invariants, np.moveaxis(np.asarray(rounds), -1, 0), strict=True):
        item = np.unravel_index(np.argmax(first > 0), first.shape)
        where = f"in round {first[item]}" + (f" of item {', '.join(map(str, item))} of the batch" if item else "")
        try:
            chex.assert_trees_all_equal(first, np.zeros_like(first))
        except AssertionError:
            raise AssertionError(f"{invariant} {where}") from None


def _on_the_host(check: Callable[[Array], None], rounds: Array) -> None:
    """Call `check` now or, under `jit`, when the program runs. Under `vmap` it gets the whole batch at once."""
    if not is_traced(rounds):
        return check(rounds)

    @custom_vmap
    def later(rounds: Array) -> Array:
        jax.debug.callback(check, rounds)
        return rounds.sum()

    @later.def_vmap
    def batched(size: int, mapped: list[bool], rounds: Array) -> tuple[Array, bool]:
        _on_the_host(check, rounds)
        return rounds.sum(), False

    jax.debug.callback(lambda _: None, later(rounds))  # JAX 0.7 would drop a call whose result nothing reads.


def checked_run(
    learner: Any,
    losses: Any,
    switch_cost: Stated = None,
    *,
    slowness: Number | None = None,
    baseline: Any = None,
    budget: Number | None = None,
    context: Any = None,
    problem: Stated = None,
) -> Run:
    """`run` on any problem, with an `AssertionError` that names the first round that breaks an invariant.

    - Each decision is a distribution, lies within `slowness` of the one before in total variation, and is a marginal
      of the coupling between consecutive plays. Where a member is drawn, this is asked of the weights over members.
      In a blend each row's weights are a distribution, and `slowness` is between the same rows of consecutive rounds.
    - Each choice, a member's too, is possible: the option or the server exists, the cache is a real one, and a
      missing forecast has no weight.
    - On every prefix the cost is at most the baseline's plus the budget and any tolerance. Where `bob` or `paper` draws
      the member that it follows, this is the cost expected over that draw, since one path may pass it.
    - In a `Problem` of your own, no loss or distance passes its limit. The distance obeys the triangle inequality on
      all triples of the positions that the learner, its members and its baseline hold; if there are more than 128
      distinct ones, on a sample of 128, and on each round's own.

    Under `vmap` it checks a whole batch, and names the item. Under `jit` or `sweep` the error is raised when the
    program runs, inside a `jax.errors.JaxRuntimeError`.

    Args:
        learner: The algorithm, as for `run`.
        losses: The observations, as for `run`.
        switch_cost: The problem, as for `run`.
        slowness: By default the learner's `proved_slowness`; 1, which always holds, if it may jump.
        baseline: An option, a position or an algorithm; for a blend also a forecaster's number, "mean" or
            "median". By default the learner's own, if it has one.
        budget: In the problem's units. By default that of the learner's `proved_budget`.
        context: As for `run`.
        problem: Another name for `switch_cost`.

    Returns:
        The `Run`, which records "cost" and "decision" and, for experts and task systems, "play".

    Example:
        >>> from bob_jax import Constant
        >>> checked_run(Constant(0), [[1.0, 0.0]] * 5, 1.0).total.item()
        5.0
        >>> try:
        ...     checked_run(Constant(0), [[1.0, 0.0]] * 5, 1.0, baseline=1, budget=2.5)
        ... except AssertionError as error:
        ...     print(error)
        the budget is exceeded in round 3
    """
    if slowness is not None:
        check_number("slowness", slowness)
    spec = as_spec(switch_cost, problem)
    prepared, observations = prepare(learner, losses, spec, context)
    promised = _promised_budget(prepared, spec, observations, baseline, budget)
    check = _check_blend if isinstance(spec, Forecasting) else _check_choices
    run, broken = check(prepared, observations, context, slowness, promised)
    if breach := prepared.breach_in_words(run.carry, observations):
        raise AssertionError(breach)
    first_rounds = jnp.stack([jnp.int32(each) for each in broken.values()])
    _on_the_host(partial(_assert_none_broken, tuple(broken)), first_rounds)
    return run


def _as_algorithm(baseline: Any, spec: ProblemSpec) -> Any:
    if isinstance(baseline, Algorithm):
        return baseline
    if isinstance(spec, Forecasting):
        return Baseline.of(spec, None if isinstance(baseline, str) and baseline == "mean" else baseline)
    return Constant(baseline)


def _promised_budget(
    prepared: PreparedRun, spec: ProblemSpec, observations: Array, baseline: Any, budget: Number | None
) -> Budget | None:
    """The caller's baseline and budget, or else the learner's own; in the units that learners see."""
    rounds = count_rows(observations)
    own = prepared.learner.proved_budget(rounds)
    if own is not None and not isinstance(own, Budget):
        raise InputError(f"{type(prepared.learner).__name__}.proved_budget must give a Budget or None, not {own!r}")
    if baseline is None and own is not None and not isinstance(own.baseline, Learner):
        baseline = own.baseline
    if own is None and (baseline is None) != (budget is None):
        raise InputError("this algorithm has no budget of its own: give both baseline= and budget=")
    given: dict[str, Any] = {}
    if baseline is not None:
        _, given["baseline"] = spec._build(_as_algorithm(baseline, spec), rounds, observations)
        prepared.problem._check_width(given["baseline"], spec._width(row_shape(observations)))
    if budget is not None:
        check_amount("budget", budget)
        given["amount"] = as_float(budget) / prepared.problem._unit
    if own is not None:
        return own._replace(**given)
    return Budget(**given) if given else None
