"""The paper's bounds for gates, ladders and experts, in their corrected form. `bounds` exports them."""

import jax.numpy as jnp
from jax import Array

from bob_jax.analysis.steps import POWERS, across_powers, longest_timescale, passed
from bob_jax.combiners.gate import Gate, regret_on_a_prefix
from bob_jax.core.arguments import takes_amounts
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, float_above, least


def _root(switch_cost: Number) -> Array:
    return jnp.sqrt(jnp.maximum(as_float(switch_cost), 1))


@takes_amounts
def gate_prefix(length: Number, leak: Number, switch_cost: Number) -> Array:
    """A gate's regret to expert 0 on a prefix.

    For `combiners.combine_two` (Theorem 5.10), multiply this, `gate_base` and `gate_other` by its `slowness` + 1.

    The source is Daniely and Mansour (2019), Theorem 5.5.

    Args:
        length: The number of rounds.
        leak: Z, at most 1/e.
        switch_cost: What a switch costs, D.

    Returns:
        √D·`length`·Z.

    Example:
        >>> round(float(gate_prefix(1000, 1e-3, 4.0)), 2)
        2.0
    """
    return regret_on_a_prefix(length, leak, switch_cost)


@takes_amounts
def gate_base(length: Number, timescale: Number, leak: Number, switch_cost: Number) -> Array:
    """A gate's regret to expert 0 on any interval.

    The source is Daniely and Mansour (2019), Theorem 5.5.

    Args:
        length: The number of rounds.
        timescale: τ, in rounds.
        leak: Z, at most 1/e.
        switch_cost: What a switch costs, D.

    Returns:
        √D·(√(16τ·ln(1/Z)) + 2 + `length`·Z).

    Example:
        >>> round(float(gate_base(1000, 1000, 1e-3, 1.0)))
        335
    """
    return _root(switch_cost) * (jnp.sqrt(-16 * timescale * jnp.log(leak)) + 2 + length * leak)


@takes_amounts
def gate_other(timescale: Number, leak: Number, switch_cost: Number) -> Array:
    """A gate's regret to expert 1 on any interval of up to `timescale` rounds.

    The source is Daniely and Mansour (2019), Theorem 5.5.

    Args:
        timescale: τ, in rounds.
        leak: Z, at most 1/e.
        switch_cost: What a switch costs, D.

    Returns:
        √D·(√(64τ·ln(1/Z)) + 4 + τZ).

    Example:
        >>> round(float(gate_other(1000, 1e-3, 1.0)))
        670
    """
    return _root(switch_cost) * (jnp.sqrt(-64 * timescale * jnp.log(leak)) + 4 + timescale * leak)


@takes_amounts
def gate_slowness(timescale: Number, leak: Number, switch_cost: Number) -> Array:
    """How far a gate's weight can move in one round.

    The source is Daniely and Mansour (2019), Lemma 5.11, corrected.

    Args:
        timescale: τ, in rounds.
        leak: Z, at most 1/e.
        switch_cost: What a switch costs, D.

    Returns:
        A bound on the change of the weight on expert 1.

    Example:
        >>> round(float(gate_slowness(1000, 1e-3, 1.0)), 3)
        0.041
    """
    return as_float(Gate(timescale, leak, switch_cost).proved_slowness())


@takes_amounts
def fixed_share(num_options: Number, switch_cost: Number, timescale: Number) -> Array:
    """The regret of `experts.paper_fixed_share` to the best option, on any interval of up to `timescale` rounds.

    The source is Daniely and Mansour (2019), Theorem 6.3.

    Args:
        num_options: The number of options, N.
        switch_cost: What a switch costs, D.
        timescale: τ, in rounds.

    Returns:
        4·√(Dτ·ln(Nτ)).

    Example:
        >>> round(float(fixed_share(10, 1.0, 1000)))
        384
    """
    return 4 * _root(switch_cost) * jnp.sqrt(timescale * jnp.log(as_float(num_options) * timescale))


@takes_amounts
def hedge(num_options: Number, switch_cost: Number, horizon: Number) -> Array:
    """The regret of `experts.paper_hedge` to the best option, on the whole run.

    The source is Daniely and Mansour (2019), Theorem 8.1.

    Args:
        num_options: The number of options, N.
        switch_cost: What a switch costs, D.
        horizon: T, the number of rounds in the run.

    Returns:
        √(8DT·ln N).

    Example:
        >>> round(float(hedge(10, 1.0, 1000)))
        136
    """
    return _root(switch_cost) * jnp.sqrt(8 * as_float(horizon)) * jnp.sqrt(jnp.log(as_float(num_options)))


def _schedule(horizon: Number) -> tuple[Array, Array]:
    """A mask of the `POWERS` that are timescales of the ladder, and the ladder's leak."""
    longest = longest_timescale(float_above(horizon))
    present = as_float(POWERS) <= longest
    return present, 1 / (2 * longest * as_float(present).sum())


def paper_least_timescale(horizon: Number) -> Array:
    """The timescale below which no gate of the paper's can open, whatever the switching cost."""
    _, leak = _schedule(horizon)
    return -64 * jnp.log(leak)


@takes_amounts
def ladder_prefix(horizon: Number, switch_cost: Number, slowness: Number = 2.0, *, smooth: bool = False) -> Array:
    """A ladder's regret to its base on any prefix.

    The source is Daniely and Mansour (2019), Theorem 5.12 (2).

    Args:
        horizon: T, the number of rounds in the run.
        switch_cost: What a switch costs, D.
        slowness: The limit M. Each learner in the ladder moves by at most M/D a round, in total variation.
        smooth: Give an upper bound without the steps that this one has in `horizon`.

    Returns:
        The bound. With the default slowness it is at most 1.5·√D.

    Example:
        >>> round(float(ladder_prefix(1024, 4.0)), 2)
        3.0
    """
    present, leak = _schedule(horizon)
    rounds = longest_timescale(float_above(horizon)) if smooth else horizon  # the longest horizon that has this leak
    return (slowness + 1) * as_float(present).sum() * gate_prefix(rounds, leak, switch_cost)


def _best_level(
    length: Number, switch_cost: Number, horizon: Number, *, slowness: Number, own_regrets: Number, smooth: bool
) -> Array:
    """The least, over levels, of the ladder's regret to the level plus the level's own. Infinite if none holds."""
    timescales = as_float(POWERS)

    def at(longest: Array, rounds: Array) -> Array:
        """The bound for intervals of up to `longest` rounds, in a run of `rounds` rounds.

        The regret to a level counts that level's own gate, and each faster gate that can open.
        """
        present, leak = _schedule(rounds)
        opens = passed(timescales, -64 * jnp.maximum(switch_cost, 1) * jnp.log(leak), smooth=smooth)
        passing = opens * gate_base(longest, timescales, leak, switch_cost)
        regret = (slowness + 1) * (gate_other(timescales, leak, switch_cost) + jnp.cumsum(passing) - passing)
        return least(jnp.where(present & (timescales >= longest), regret + own_regrets, jnp.inf))

    def for_any_horizon(longest: Array) -> Array:
        return across_powers(lambda rounds: at(longest, jnp.maximum(rounds, longest)), horizon, smooth=True)

    if smooth:
        return across_powers(for_any_horizon, length, smooth=True)
    return at(as_float(float_above(length)), as_float(float_above(horizon)))


@takes_amounts
def ladder_interval(
    length: Number, switch_cost: Number, horizon: Number, slowness: Number = 2.0, *, smooth: bool = False
) -> Array:
    """A ladder's regret on an interval, to the level with the least timescale that is at least `length`.

    The source is Daniely and Mansour (2019), Theorem 5.12 (1).

    Args:
        length: The number of rounds.
        switch_cost: What a switch costs, D.
        horizon: T, the number of rounds in the run.
        slowness: The limit M. Each learner in the ladder moves by at most M/D a round, in total variation.
        smooth: Give an upper bound without the steps that this one has in `length`, `switch_cost` and `horizon`.

    Returns:
        The bound; infinite if no level's timescale is long enough.

    Example:
        >>> round(float(ladder_interval(1000, 1.0, 10_000)))
        2785
    """
    return _best_level(length, switch_cost, horizon, slowness=slowness, own_regrets=0, smooth=smooth)


@takes_amounts
def paper_interval(
    length: Number, num_options: Number, switch_cost: Number, horizon: Number, *, smooth: bool = False
) -> Array:
    """The regret of `experts.paper` and `experts.paper_adaptive` to the best option of an interval.

    The source is Daniely and Mansour (2019), Theorem 2.1.

    Args:
        length: The number of rounds.
        num_options: The number of options, N.
        switch_cost: What a switch costs, D.
        horizon: T, the number of rounds in the run.
        smooth: Give an upper bound without the steps that this one has in `length`, `switch_cost` and `horizon`.

    Returns:
        The bound. On short intervals it is above `trivial`.

    Example:
        >>> round(float(paper_interval(1000, 10, 1.0, 10_000)))
        3174
    """
    shares = fixed_share(num_options, switch_cost, as_float(POWERS))
    return _best_level(length, switch_cost, horizon, slowness=2.0, own_regrets=shares, smooth=smooth)


@takes_amounts
def member_prefix(horizon: Number, scale: Number, *, smooth: bool = False) -> Array:
    """The regret of `combiners.member_ladder` to its base on any prefix.

    The source is Daniely and Mansour (2019), Theorem 3.3 (2).

    Args:
        horizon: T, the number of rounds in the run.
        scale: The most that a member's round, or a change of member, can cost.
        smooth: Give an upper bound without the steps that this one has in `horizon`.

    Returns:
        The bound, in the units of `scale`. It is at most `scale`.

    Example:
        >>> round(float(member_prefix(1024, 3.0)), 2)
        3.0
    """
    return scale * ladder_prefix(horizon, switch_cost=1.0, slowness=1.0, smooth=smooth)


@takes_amounts
def member_interval(
    length: Number, num_options: Number, diameter: Number, horizon: Number, scale: Number, *, smooth: bool = False
) -> Array:
    """The regret of `mts.paper` and `kserver.paper` to the best fixed choice of an interval.

    It is Theorem 3.3 (1) over `paper_adaptive`, plus the move into the interval.

    The source is Daniely and Mansour (2019), Corollaries 2.4 and 2.8.

    Args:
        length: The number of rounds.
        num_options: N; in k-server, the number of placements.
        diameter: D, the largest distance between two of them.
        horizon: T, the number of rounds in the run.
        scale: The most that a member's round, or a change of member, can cost.
        smooth: Give an upper bound without the steps that this one has in `length`, `diameter` and `horizon`.

    Returns:
        The bound.

    Example:
        >>> round(float(member_interval(1000, 10, 1.0, 10_000, 2.0)))
        6888
    """
    combining = scale * ladder_interval(length, switch_cost=1.0, horizon=horizon, slowness=1.0, smooth=smooth)
    return combining + paper_interval(length, num_options, diameter, horizon, smooth=smooth) + diameter
