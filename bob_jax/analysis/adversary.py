"""An adversary that looks for the input on which a learner's regret, or its competitive ratio, is worst."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import bob_jax.mts.judge  # noqa: F401 (It registers the judge of tables.)
from bob_jax._xla.programs import Program
from bob_jax._xla.tracing import untransformed
from bob_jax.analysis.proposals import ORIGINS
from bob_jax.analysis.search import Search
from bob_jax.analysis.search_spaces import SearchSpace, search_space
from bob_jax.core.algorithm import asking_for_context
from bob_jax.core.game import Game
from bob_jax.core.judge import Input, judge_of, optimum_among
from bob_jax.core.learner import Learner, Number
from bob_jax.core.numerics import as_float
from bob_jax.core.positions import count_rows, row_at
from bob_jax.core.problem import Problem
from bob_jax.core.runner import as_spec, run
from bob_jax.core.validate import check_amount, check_count, check_number, is_key, is_traced
from bob_jax.core.windows import default_lengths
from bob_jax.errors import InputError


def _origin(found: Any) -> Any:
    """The name of the family of sequences in which the search for this input began. It cannot be traced."""
    return ORIGINS[np.asarray(found.origin_number)].tolist()


class _WorstInterval(NamedTuple):
    losses: Any  # [T, N], or the requests of a problem of your own
    start: Any  # of the worst interval, from 0
    length: Any
    regret: Any
    bound: Any
    ratio: Any  # regret / bound, but see `reads_losses`; above 1, the bound is broken


class Attack(_WorstInterval):
    """What `attack` returns.

    It unpacks into the six fields of its base class. `context`, `origin` and `origin_number` are attributes only.
    """

    context: Any = None
    origin_number: Any = 0
    origin = property(_origin)

    @classmethod
    def of(cls, fields: Sequence[Any], context: Any, origin_number: Any) -> "Attack":
        found = cls(*fields)
        found.context = context
        found.origin_number = origin_number
        return found

    def _replace(self, **changes: Any) -> "Attack":  # type: ignore[override]
        return self.of(super()._replace(**changes), self.context, self.origin_number)


jax.tree_util.register_pytree_node(
    Attack,
    lambda found: ((tuple(found), found.context, found.origin_number), None),
    lambda _, parts: Attack.of(*parts),
)


class RatioAttack(NamedTuple):
    """What `attack_ratio` returns."""

    losses: Any
    cost: Any
    optimum: Any
    ratio: Any
    context: Any
    origin_number: Any

    origin = property(_origin)  # type: ignore[misc]


class _Contest(NamedTuple):
    """The arguments of an attack that may have a gradient."""

    learner: Learner
    problem: Problem
    against: Learner | None
    fixed: Any  # the positions of the yardstick, in a problem of the user's own
    limit: Any  # the bound for each length, or the least optimum

    def costs_and_moves(self, player: Any, requests: Any, context: Any) -> tuple[Array, Array]:
        """The cost [T] of `player` in each round, and the part [T] of it that is paid for moves."""
        is_long = count_rows(requests) > 4096
        played = run(player, requests, self.problem, record=("cost", "move"), context=context, checkpoint=is_long)
        return played.records["cost"], played.records["move"]

    def fixed_costs(self, requests: Any) -> Array:
        """What each option or fixed position loses in each round [T, N]."""
        if self.fixed is None:
            return jax.vmap(self.problem._fixed_costs)(requests)
        pay = jax.vmap(self.problem._pay, in_axes=(0, None, 0))
        return jax.vmap(lambda request: pay(self.fixed, request, self.fixed).loss)(requests)

    def optimum(self, requests: Any, context: Any) -> Array:
        if self.against is not None:
            costs, _ = self.costs_and_moves(self.against, requests, context)
            return costs.sum()
        marks = jnp.array([count_rows(requests)])
        if self.fixed is not None:
            return optimum_among(self.fixed, self.problem, requests, marks)[0]
        return judge_of(self.problem, Input(requests)).optimum(marks)[0]


def _contest(
    learner: Learner, problem: Problem, against: Any, fixed: Any, *, limit: Any, yardsticks: Sequence[str]
) -> _Contest:
    """Check the arguments of an attack, and collect them in a `_Contest`.

    A problem of the user's own needs something to compare the learner with: `against`, `fixed`, or one of the methods
    named in `yardsticks`.
    """
    is_own = not isinstance(problem, Game)
    if fixed is not None and (against is not None or not is_own):
        raise InputError("fixed= is for a problem of your own, and has no use beside against=")
    if is_own and against is None and fixed is None and not any(map(problem._has_own, yardsticks)):
        raise InputError(
            f"there is nothing to measure the learner by: give fixed= or against=, or give {type(problem).__name__} "
            f"a method {' or '.join(yardsticks)}"
        )
    if fixed is not None:
        fixed = problem._as_choices(fixed, who="fixed")
        check_count("the number of fixed positions", count_rows(fixed))
    return _Contest(learner, problem, against, fixed, limit)


def _windows_ahead(predicted: Any, *, window: int) -> dict[str, Any]:
    """Build a planner's context: for each round, the predictions of the `window` rounds that begin with that round.

    Where a window passes the end of the input, the last prediction is repeated.
    """
    rounds = count_rows(predicted)
    return {"predictions": row_at(predicted, np.minimum(np.arange(rounds)[:, None] + np.arange(window), rounds - 1))}


def _worst(
    measure: Callable[[_Contest, Any, Any], tuple[Array, tuple]],
    contest: _Contest,
    space: SearchSpace,
    key: Array,
    *,
    prediction_error: Number | None,
    window: int,
    as_context: Callable[[Any], Any] | None,
    **effort: int,
) -> tuple[Any, tuple, Any, Any]:
    """Search for the requests with the highest score.

    `measure(contest, requests, context)` gives the score, and a tuple of figures to report. The result is the requests,
    their figures, their context, and the index of the family of sequences that they came from. Outside a JAX
    transformation, the result is on the host.
    """
    for name, count in {"window": window, **effort}.items():
        check_count(name, count)
    if not is_key(key) or key.ndim != (key.dtype == np.uint32):  # A key of the old style has one axis.
        raise InputError(f"the key must be one random key such as jax.random.key(0), not {key!r}")
    asking = asking_for_context((contest.learner, contest.against))
    if asking and prediction_error is None:
        raise InputError(f"{asking[0]} reads a context: give prediction_error=, from 0 for perfect predictions to 1")
    if prediction_error is not None:
        check_amount("prediction_error", prediction_error)
        if not asking or np.ndim(prediction_error) > 1 or not np.size(prediction_error):
            raise InputError("prediction_error is a number or a list of them, for a learner that has a read_context")
    held_fixed = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, contest)

    def score(requests: Any, context: Any) -> Array:
        return measure(held_fixed, requests, context)[0]

    def with_error(error: Array | None) -> tuple[Any, tuple, Any, Any]:
        search = Search(held_fixed.learner, space, score, error, as_context or partial(_windows_ahead, window=window))
        best = lax.stop_gradient(search.best(key, **effort))
        requests, context = search.decoded(best.codes)
        return requests, measure(contest, requests, context)[1], context, best.origin

    def with_each_error(errors: Any) -> tuple[Any, tuple, Any, Any]:
        return lax.map(with_error, errors) if np.ndim(errors) else with_error(errors)

    errors = None if prediction_error is None else as_float(prediction_error)
    try:
        found = Program(with_each_error, level=1, donate=False)(errors)
    except KeyError as error:
        if not asking or as_context:
            raise
        raise InputError(
            f"{asking[0]} reads {error}, but the context has only 'predictions': give as_context="
        ) from error
    if not untransformed():
        return found
    requests, figures, context, origin = jax.device_get(found)
    for place in np.ndindex(origin.shape):
        if np.isnan(figures[-1][place]):  # Outside `jit`, a run says which rule it breaks.
            measure(contest, *row_at((requests, context), place))
    return requests, tuple(each if each.ndim else each.item() for each in figures), context, origin


def _sums_on_intervals(amounts: Array, lengths: np.ndarray, *, num_starts: int) -> Array:
    """The sums [lengths, starts, N] of `amounts` [T, N] over the interval of each length and start.

    The entries for intervals that would pass the last round are meaningless.
    """
    totals = jnp.pad(jnp.cumsum(amounts, 0), ((1, num_starts), (0, 0)))
    ends = jax.vmap(lambda length: lax.dynamic_slice_in_dim(totals, length, num_starts))(lengths)
    return ends - totals[None, :num_starts]


def attack(
    learner: Learner,
    switch_cost: Number | Problem,
    shape: int | tuple[int, ...],
    bound: Number | Callable[..., Array],
    key: Array,
    *,
    against: Learner | None = None,
    prefixes: bool = False,
    lengths: Sequence[int] | None = None,
    restarts: int = 32,
    steps: int = 100,
    segments: int = 256,
    reads_losses: bool = False,
    box: tuple[Any, Any] | None = None,
    requests: Any = None,
    fixed: Any = None,
    prediction_error: Number | None = None,
    window: int = 1,
    as_context: Callable[[Any], Any] | None = None,
) -> Attack:
    """Search for the input on which regret / bound is largest. The result is an estimate from below, not a proof.

    The search starts from families of sequences, and from inputs that put each round's loss where the learner stands.
    It refines them by random edits and by projected Adam. The learner does not need a gradient. A learner that holds a
    key is attacked with that key, so its regret is that of one path and not an expectation.

    It works under `jit`, `vmap` and `sweep`. Under `grad` the input that it found is held fixed, so the gradient of
    `ratio` or `regret` trains the learner against it.

    Args:
        learner: The algorithm under attack.
        switch_cost: D or a matrix [N, N], for losses in [0, 1]; or a `Problem` of your own.
        shape: The shape of the losses, (rounds, options). For a problem of your own it is the number of rounds.
        bound: A number, or a function of an interval's length.
        key: The random key of the search.
        against: The learner that regret is measured to. By default the best option or position of each interval.
        prefixes: Take the regret on every prefix, instead of on every interval of the given `lengths`.
        lengths: By default the powers of two, and T.
        restarts: How many searches to run.
        steps: The number of steps in each search. Each step tries sixteen proposals, and the search also takes this
            many steps of Adam.
        segments: For Adam, the rounds are split into this many segments. Within a segment, all the losses of an option
            move by the same amount.
        reads_losses: If True, `bound` is a function of the losses [T, N] that gives a bound for each length, as
            `certificate` does. Such a bound may be negative. So both the bound and the regret are then measured from
            the least regret that any algorithm could have on the interval, which is the regret of paying each round's
            least loss.
        box: For a problem of your own, a pair (low, high) of requests, between which every request lies.
        requests: In the place of `box`, all possible requests, as a pytree whose arrays have a row for each.
        fixed: For a problem of your own, the positions that regret is measured to; by default its `all_positions`.
        prediction_error: Search the learner's predictions too. Each lies within this much of the truth, as a share of
            the range of the losses, the box or the list: 0 makes them perfect, and 1 allows any. A list of errors
            gives every result a leading axis.
        window: The context of a round is {"predictions": rows}. The rows are the predictions for `window` rounds,
            beginning with that round.
        as_context: A function from the predicted input [T, ...] to the learner's context. It replaces the context that
            is described under `window`.

    Returns:
        The `losses` found, the worst interval's `start` (from 0) and `length`, its `regret` and `bound`, and their
        `ratio`: (regret − least) / (bound − least) with `reads_losses`. A ratio above 1 breaks the bound. Two more
        attributes are left out when the result is unpacked. `context` is what to pass to `run`, and `origin` names the
        family of sequences that the input came from. Under a transformation, use `origin_number` in place of `origin`.

    Example:
        >>> from bob_jax import Constant
        >>> attack(Constant(0), 1.0, (16, 2), 8.0, jax.random.key(0), lengths=[16], restarts=4, steps=20).ratio
        2.0
    """
    space = search_space(as_spec(switch_cost), shape, box=box, requests=requests)
    rounds = space.rounds
    if prefixes:
        lengths = range(1, rounds + 1)
    sizes = np.array(default_lengths(rounds) if lengths is None else lengths)
    if sizes.ndim != 1 or not sizes.size or not np.isin(sizes, np.arange(1, rounds + 1)).all():
        raise InputError(f"each length must be a whole number between 1 and {rounds}")
    sizes = sizes.astype(np.int32)
    if not callable(bound):
        check_number("bound", bound)
        if reads_losses:
            raise InputError("with reads_losses, bound must be a function of the losses")
    bound_of: Callable[..., Any] = bound if callable(bound) else lambda _: bound
    by_length = None if reads_losses else jax.vmap(lambda size: as_float(bound_of(size)))(as_float(sizes))
    if by_length is not None and (by_length.ndim != 1 or not (is_traced(by_length) or (by_length > 0).all())):
        raise InputError("each length needs one number as its bound, above 0")
    num_starts = 1 if prefixes else rounds - int(sizes.min()) + 1
    sums = partial(_sums_on_intervals, lengths=sizes, num_starts=num_starts)

    def measure(contest: _Contest, losses: Any, context: Any) -> tuple[Array, tuple]:
        costs, moves = contest.costs_and_moves(contest.learner, losses, context)
        if against is None:
            rival = contest.fixed_costs(losses)
        else:
            rival_costs, rival_moves = contest.costs_and_moves(contest.against, losses, context)
            rival = rival_costs[:, None]
            moves -= rival_moves
        regrets = sums(costs[:, None] - rival).max(2) - (0 if prefixes else moves[None, :num_starts])
        allowed = as_float(bound_of(losses)) if reads_losses else contest.limit
        least = sums(contest.fixed_costs(losses).min(1, keepdims=True) - rival).max(2) if reads_losses else 0
        room = allowed[:, None] - least
        counts = (sizes[:, None] + np.arange(num_starts) <= rounds) & ((room != 0) | (regrets != least))
        ratios = jnp.where(counts, (regrets - least) / jnp.where(counts, room, 1), -jnp.inf)
        kind, start = jnp.unravel_index(ratios.argmax(), ratios.shape)
        ratio = ratios[kind, start]
        return ratio, (start, jnp.asarray(sizes)[kind], regrets[kind, start], allowed[kind], ratio)

    losses, figures, context, origin = _worst(
        measure,
        _contest(learner, space.problem, against, fixed, limit=by_length, yardsticks=["all_positions"]),
        space,
        key,
        prediction_error=prediction_error,
        window=window,
        as_context=as_context,
        restarts=restarts,
        steps=steps,
        segments=segments,
    )
    found = Attack.of((losses, *figures), context, origin)
    if untransformed() and np.isnan(found.ratio).any():
        raise InputError("the bound is NaN for some losses")
    return found


def _default_least_optimum(space: SearchSpace) -> Array:
    """The default `least_optimum`: √(T·D·min(D, L)), for the longest move D and the largest loss L.

    It grows with T, and so eventually exceeds the additive constant of any competitive ratio.
    """
    max_loss = as_float(space.problem.max_loss)
    diameter = as_float(space.problem.diameter)
    move = jnp.where(diameter > 0, diameter, max_loss)
    return jnp.sqrt(space.rounds * move * jnp.minimum(move, max_loss))


def attack_ratio(
    learner: Learner,
    switch_cost: Number | Problem,
    shape: int | tuple[int, ...],
    key: Array,
    *,
    least_optimum: Number | None = None,
    against: Learner | None = None,
    restarts: int = 32,
    steps: int = 100,
    segments: int = 256,
    box: tuple[Any, Any] | None = None,
    requests: Any = None,
    fixed: Any = None,
    prediction_error: Number | None = None,
    window: int = 1,
    as_context: Callable[[Any], Any] | None = None,
) -> RatioAttack:
    """Search for the input on which a learner's cost over the offline optimum is largest, as `attack` does for regret.

    A competitive ratio allows an additive constant c. So only inputs whose optimum is at least `least_optimum` count,
    and c explains at most c / `least_optimum` of the ratio. If the ratio keeps growing with the rounds, the learner is
    not competitive. It works under transformations as `attack` does.

    Args:
        learner: The algorithm under attack.
        switch_cost: As for `attack`.
        shape: As for `attack`.
        key: The random key of the search.
        least_optimum: By default √(T·D·min(D, L)), for the longest move D and the largest loss L; that is 32 for 1,024
            rounds and D = L = 1. If no input reaches it that is an error, or under a transformation a ratio of NaN.
        against: A learner whose cost takes the place of the optimum.
        restarts: As for `attack`.
        steps: As for `attack`.
        segments: As for `attack`.
        box: As for `attack`.
        requests: As for `attack`.
        fixed: For a problem of your own, the positions among which the optimum moves. By default the optimum is given
            by the problem's `optimum_by_prefix`, or else moves among the problem's `all_positions`.
        prediction_error: As for `attack`. With [0, 1], the two ratios are the consistency and the robustness.
        window: As for `attack`.
        as_context: As for `attack`.

    Returns:
        The `losses` found, the learner's `cost` and the `optimum` on them, and their `ratio`. The `context`, `origin`
        and `origin_number` are as for `attack`.

    Example:
        >>> from bob_jax import mts
        >>> found = attack_ratio(mts.WorkFunction(1.0), 1.0, (256, 2), jax.random.key(0), restarts=4, steps=20)
        >>> round(found.ratio), found.optimum >= 16
        (3, True)
    """
    space = search_space(as_spec(switch_cost), shape, box=box, requests=requests)
    if least_optimum is not None:
        check_number("least_optimum", least_optimum)
    least = _default_least_optimum(space) if least_optimum is None else as_float(least_optimum)
    if not is_traced(least) and not least > 0:
        raise InputError("least_optimum must be above 0")

    def measure(contest: _Contest, losses: Any, context: Any) -> tuple[Array, tuple]:
        costs, _ = contest.costs_and_moves(contest.learner, losses, context)
        cost = costs.sum()
        optimum = contest.optimum(losses, context)
        is_too_short = optimum < contest.limit
        ratio = cost / jnp.where(is_too_short, 1, optimum)
        # An input that is too short scores below 0, and so below every other.
        score = jnp.where(is_too_short & ~jnp.isnan(cost), optimum / contest.limit - 1, ratio)
        return score, (cost, optimum, jnp.where(is_too_short, jnp.nan, ratio))

    losses, figures, context, origin = _worst(
        measure,
        _contest(
            learner, space.problem, against, fixed, limit=least, yardsticks=["all_positions", "optimum_by_prefix"]
        ),
        space,
        key,
        prediction_error=prediction_error,
        window=window,
        as_context=as_context,
        restarts=restarts,
        steps=steps,
        segments=segments,
    )
    found = RatioAttack(losses, *figures, context, origin)  # type: ignore[call-arg]
    if untransformed() and np.isnan(found.ratio).any():
        raise InputError(
            f"no input was found whose optimum reaches {float(least):g}: give more rounds, or a lower least_optimum"
        )
    return found
