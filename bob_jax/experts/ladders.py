"""`paper`, `paper_adaptive` and `paper_tuned` for experts: ladders of Fixed Shares. Losses lie in [0, 1]."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla import keys
from bob_jax._xla.programs import jit_once
from bob_jax.combiners.bob import default_budget, usable_budget
from bob_jax.combiners.gate import ScalarFunction
from bob_jax.combiners.ladder import Ladder, MemberLadder, PaperGates, schedule
from bob_jax.combiners.members import as_learners
from bob_jax.combiners.paper import compose_paper
from bob_jax.combiners.tuned import distinct_timescales, tuned_ladder, tuned_over_members
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner, Number
from bob_jax.core.numerics import as_float
from bob_jax.core.sizes import built_for
from bob_jax.core.validate import check_amount, check_count, check_number
from bob_jax.experts.algorithms import choosing_first
from bob_jax.experts.weights import FixedShare, paper_fixed_share, share_travel


def _share_ladder(
    base: Learner, num_options: int, switch_cost: Number, timescales: np.ndarray, *, horizon: int, gates: PaperGates
) -> Ladder:
    check_count("num_options", num_options)
    check_amount("switch_cost", switch_cost)
    shares = paper_fixed_share(num_options, switch_cost, as_float(timescales))
    ladder = gates.ladder(base, shares, timescales, horizon=horizon, switch_cost=switch_cost, slowness=2.0)
    return built_for(ladder, num_options=num_options, horizon=horizon)


def adaptive_ladder(num_options: int, switch_cost: Number, horizon: int, gates: PaperGates) -> Learner:
    """Build the ladder of `paper_adaptive` with these `gates`."""
    timescales = gates.timescales(horizon)
    slowest = paper_fixed_share(num_options, switch_cost, timescales[0])
    return _share_ladder(slowest, num_options, switch_cost, timescales[1:], horizon=horizon, gates=gates)


def paper_adaptive(num_options: int, switch_cost: Number, horizon: int) -> Learner:
    """A ladder of Fixed Shares, with regret O(√((D+1)·n·log(NT))) on any n consecutive rounds. It has no baseline.

    The source is Daniely and Mansour (2019), Theorem 2.1.

    Args:
        num_options: The number of options, N.
        switch_cost: D, for losses in [0, 1].
        horizon: T, the number of rounds.

    Returns:
        A learner, for `bob_jax.run`.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (1000, 1))  # the better option pays 100
        >>> round(run(paper_adaptive(2, 1.0, 1000), losses, 1.0).total.item())
        114
    """
    return adaptive_ladder(num_options, switch_cost, horizon, PaperGates())


def paper(
    num_options: int,
    switch_cost: Number,
    horizon: int,
    *,
    baseline: int | Learner = 0,
    key: Array | None = None,
    shape: ScalarFunction | None = None,
    clock: ScalarFunction | None = None,
    leak: Number | None = None,
) -> Learner:
    """The paper's algorithm: almost no regret to a baseline from the start, and low regret on every interval.

    Its constants are large, so on short inputs it hardly leaves the baseline.

    The source is Daniely and Mansour (2019), Theorem 5.12. A baseline that is a learner may move too fast for
    that theorem, so it gets Theorem 3.3.

    Args:
        num_options: The number of options, N.
        switch_cost: D, for losses in [0, 1].
        horizon: T, the number of rounds.
        baseline: An option, or a learner.
        key: Not used, since both forms are mixed exactly.
        shape: The gates' shape, as for `combiners.Gate`. The paper's bounds assume no `shape`, `clock` or `leak`.
        clock: The gates' clock, as for `combiners.Gate`.
        leak: Z, at most 1/e. By default it is 1/(2T·log₂T), with T rounded up to a power of two.

    Returns:
        A learner, for `bob_jax.run`.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (100, 1))  # the baseline pays 90
        >>> round(run(paper(2, 1.0, 100), losses, 1.0).total.item())
        90
    """
    (base,) = choosing_first(switch_cost, [baseline])
    gates = PaperGates(shape, clock, leak)
    if isinstance(base, Constant):
        return _share_ladder(base, num_options, switch_cost, gates.timescales(horizon), horizon=horizon, gates=gates)
    return paper_over(Game(switch_cost), num_options, horizon, base, key, gates)


def _composed(game: Game, ladder: MemberLadder, base: Learner, adaptive: Learner, key: Array | None) -> Learner:
    """Combine `base` and `adaptive` by `ladder`, with `adaptive` at every level.

    Under a matrix of distances, one random path of `adaptive` is used in its place.
    """
    key = None if game.uniform or key is None else keys.fold_in(key, 1)
    return compose_paper(game, ladder, base, as_learners(game, [adaptive], key, paths=False))


def paper_over(
    game: Game, num_options: int, horizon: int, base: Learner, key: Array | None, gates: PaperGates
) -> Learner:
    """Combine `base` with `paper_adaptive` for any game, as in Daniely and Mansour (2019), Corollary 2.4.

    `paper_adaptive` takes the game's diameter as its switching cost. A matrix of distances needs the `key`.
    """
    adaptive = adaptive_ladder(num_options, game.diameter, horizon, gates)
    ladder = gates.over_members(horizon, game._max_cost, shared=True)
    return _composed(game, ladder, base, adaptive, key)


def tuned_shares(num_options: Number, switch_cost: Number, timescales: Array, horizon: Number) -> FixedShare:
    """A Fixed Share for each of the `timescales` [K], at the rate that is best for an interval of that length."""
    entropy = jnp.log(as_float(num_options) * horizon) + 1
    rate = jnp.sqrt(8 * entropy / ((1 + 2 * as_float(switch_cost)) * timescales))
    return FixedShare(rate, share=jnp.ones_like(rate) / horizon)


def _tuned_share_ladder(base: Learner, num_options: int, switch_cost: Number, horizon: int, budget: Number) -> Ladder:
    check_count("num_options", num_options)
    timescales = schedule(horizon).timescales
    shares = jit_once(tuned_shares)(num_options, switch_cost, as_float(timescales), timescales[0])
    travels = jit_once(share_travel)(shares)
    ladder = tuned_ladder(base, shares, timescales, travels=travels, switch_cost=switch_cost, budget=budget)
    return built_for(ladder, num_options=num_options, horizon=horizon)


def tuned_adaptive(num_options: int, switch_cost: Number, horizon: int) -> Learner:
    """The ladder of `paper_tuned` with no baseline: its base is the uniform distribution, at the default budget."""
    uniform = FixedShare(rate=0.0, share=0.0)
    return _tuned_share_ladder(uniform, num_options, switch_cost, horizon, default_budget(switch_cost))


def tuned_over(
    game: Game, num_options: int, horizon: int, base: Learner, key: Array | None, budget: Number | None
) -> Learner:
    """`paper_tuned` for any game and any `base`. A matrix of distances needs the `key`."""
    if budget is not None:
        check_number("budget", budget)
    budget = usable_budget(default_budget(game.diameter) if budget is None else budget)
    if isinstance(base, Constant) and game.uniform:
        return _tuned_share_ladder(base, num_options, game.diameter, horizon, budget)
    adaptive = tuned_adaptive(num_options, game.diameter, horizon)
    ladder = tuned_over_members(game, distinct_timescales(horizon), budget, shared=True)
    return _composed(game, ladder, base, adaptive, key)


def paper_tuned(
    num_options: int, switch_cost: Number, horizon: int, *, budget: Number | None = None, baseline: int | Learner = 0
) -> Learner:
    """The paper's ladder, with the steepest gates that pass a check of its proof and a clock that follows the data.

    Its expected cost so far is at most the baseline's plus `budget` at every time up to the horizon. Its regret on an
    interval is at most `analysis.bounds.tuned_interval`, or over a baseline that is a learner `tuned_member_interval`.
    It has no heuristic. docs/gates.md has the proofs.

    Args:
        num_options: The number of options, N.
        switch_cost: D, for losses in [0, 1].
        horizon: T, the number of rounds.
        budget: How far it may fall behind the baseline; by default 5·(D + 1).
        baseline: An option, or a learner.

    Returns:
        A learner, for `bob_jax.run`.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (1000, 1))  # the baseline pays 900, and the better option 100
        >>> run(paper_tuned(2, 1.0, 1000), losses, 1.0).total.item() < 130
        True
    """
    (base,) = choosing_first(switch_cost, [baseline])
    return tuned_over(Game(switch_cost), num_options, horizon, base, key=None, budget=budget)
