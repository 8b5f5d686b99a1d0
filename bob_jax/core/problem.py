"""`Problem`: what a user states of an online problem, and what the runner and the combiners work out from that.

Each round brings an *observation*, which the public interface calls a request. A learner makes a *choice*, which takes
it to a new *position*. By default the choice is that position; a cache chooses only the page that it evicts.

The methods with an underscore are the library's own. The built-in problems override some of them.
"""

import inspect
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import MISSING, Field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.tracing import is_typed_key
from bob_jax.core.arguments import refuse_class
from bob_jax.core.faults import Breach, Cause, Fault
from bob_jax.core.learner import Learner, Number, Play, State
from bob_jax.core.module import Module, modules_in, static
from bob_jax.core.numerics import as_float, namespace, roundoff
from bob_jax.core.positions import (
    Position,
    as_position,
    as_positions,
    as_request_rows,
    count_rows,
    is_list,
    is_same,
    row_at,
)
from bob_jax.core.validate import check_constants, check_number
from bob_jax.core.windows import best_option_by_window
from bob_jax.errors import InputError

_ROUNDS_IN_A_BLOCK = 4096

_LEEWAY = 1e-3
"""The tolerance for rounding errors in positions, as a share of a round's largest cost.

It is a constant because a problem has no way to state how precise its positions are.
"""

_REQUIRED = ("loss", "distance", "max_loss", "diameter", "start", "sees_first")

_OPTIONAL_METHODS = (
    "round_costs",
    "worst_excess",
    "average",
    "conditions",
    "all_positions",
    "optimum_by_prefix",
    "best_fixed_by_prefix",
)


class Payment(NamedTuple):
    position: Position  # after the round
    loss: Array  # []
    move: Array  # [], the part of the cost that an interval is spared in its first round


class Charge(NamedTuple):
    """A `Payment` as the runner records it."""

    payment: Payment
    decision: Any
    play: Play | None
    sound: Array | bool | Breach  # whether the decision was a possible one, or what was wrong with its round


class View(NamedTuple):
    """What a learner that follows the members of a team sees of one round. Member 0 is the baseline."""

    observation: Any  # None if it must choose first
    ours: Position  # before this round
    before: Position  # [M], the members'
    after: Position  # [M]


class Excess(NamedTuple):
    """How much more a choice costs than the baseline's, at most, and how far from the baseline it ends."""

    loss: Array
    move: Array
    distance: Array


class ProblemSpec:
    """A problem as `run` takes it. These methods run on the host.

    Most instances are themselves a `Problem`. A `Paging` or a `Space` instead builds a separate `Problem`, with the
    sizes and units that the compiled program uses.
    """

    def _checked(self, observations: Any, first_round: int = 0) -> Any:
        """`observations` [T, ...] as arrays, or an error that names the first bad one. Traced values pass."""
        raise NotImplementedError

    def _as_one_round(self, observation: Any) -> Any:
        """An input whose only row is `observation`."""
        return observation[None] if isinstance(observation, Array) else np.asarray(observation)[None]

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple["Problem", Learner]:
        """Build the `Problem`, and `algorithm` as its learner. `observations` are the whole input, if it is known."""
        raise NotImplementedError

    def _width(self, observation_shape: tuple[int, ...]) -> int:
        """The number of options, pages or points; 0 if the problem has no such thing."""
        return 0

    def _block(self, width: int) -> int:
        """How many rounds one compiled call of `stream` plays."""
        return _ROUNDS_IN_A_BLOCK

    def _best_by_window(self, observations: Any, lengths: Sequence[int]) -> Iterable[Any]:
        """For each length, the best fixed choice's cost in every window of that many rounds [T − length + 1]."""
        raise NotImplementedError

    def _option_names(self, observations: Any, context: Any) -> tuple[str, ...]:
        """What `inside` calls the options, if there are any."""
        return ()


class Problem(Module, ProblemSpec):
    """The base class of online problems. State a loss and a distance, and `bob` gives your problem both promises.

    In each round a learner moves to a *position* and serves a *request*, both of which may be any pytrees of arrays. It
    pays the distance that it moved, plus the loss of its new position. A subclass is a frozen dataclass and a pytree,
    like a `Learner`. It must have these six, of which the numbers may be attributes, fields or properties:

    - `loss(position, request)`: one number, from 0 to `max_loss`.
    - `distance(old, new)`: the cost of a move, from 0 to `diameter`. It obeys the triangle inequality, and is 0 from a
      position to itself. It need not be symmetric.
    - `max_loss` and `diameter`: those two limits. A run in which one is passed raises `InputError`.
    - `start`: the position before the first round. Every position has its shapes and dtypes.
    - `sees_first`: True if a learner may see each request before it moves, and False if it must move first.

    Its learners are policies, whose `init` is given the problem and whose `choose` gives a position. The methods below
    are optional. So is `relative_losses = True`, which says that a loss may be any finite number, and that `max_loss`
    limits only the difference between two positions' losses for one request.

    Example:
        >>> from bob_jax import Constant, run
        >>> class Thermostat(Problem):
        ...     sees_first = False
        ...     start = 20.0
        ...     max_loss = 10.0
        ...     diameter = 20.0
        ...     def loss(self, position, request): return jnp.abs(position - request)
        ...     def distance(self, old, new): return 2 * jnp.maximum(new - old, 0)  # Cooling down is free.
        >>> run(Constant(21.0), [21.0, 18.0], Thermostat()).records.tolist()
        [2.0, 3.0]
    """

    if TYPE_CHECKING:  # A real attribute would become the default of a subclass's field of that name.
        sees_first: ClassVar[bool | None]
        relative_losses: ClassVar[bool]

        @property
        def start(self) -> Position: ...
        @property
        def max_loss(self) -> Number: ...
        @property
        def diameter(self) -> Number: ...
        def loss(self, position: Position, request: Any) -> Array: ...
        def distance(self, old: Position, new: Position) -> Array: ...

    _lazy: ClassVar[bool] = False
    """Whether it is a `LazyProblem`, such as paging or k-server."""

    _is_numbered: ClassVar[bool] = False
    """Whether it is a `NumberedProblem`."""

    _mistake: ClassVar[str] = "passed a limit or broke a condition of its problem"
    """The words in an error message that say what a learner did wrong in an invalid round."""

    def __init_subclass__(cls) -> None:
        for flag in ("sees_first", "relative_losses"):  # With an annotation they are fields, which must not be traced.
            if inspect.get_annotations(cls).get(flag) in (bool, "bool") and not isinstance(vars(cls).get(flag), Field):
                setattr(cls, flag, static(vars(cls).get(flag, MISSING)))
        super().__init_subclass__()

    def _check_construction(self) -> None:
        name = type(self).__name__
        if missing := [each for each in _REQUIRED if each not in dir(self)]:
            raise InputError(f"the problem {name} lacks {', '.join(missing)}; help(bob_jax.Problem) says what each is")
        if hidden := [each for each in _OPTIONAL_METHODS if not callable(getattr(self, each))]:
            raise InputError(f"{name}.{hidden[0]} must be a method, since Problem has one of that name")
        own_names = set(vars(self)).union(*(vars(kind) for kind in type(self).__mro__ if kind not in Problem.__mro__))
        if taken := sorted(each for each in own_names & set(dir(Problem)) if re.match("_[a-z]", each)):
            raise InputError(f"{name}.{taken[0]} hides a name that Problem needs for itself; call it something else")
        if not isinstance(self.sees_first, bool):
            raise InputError(f"{name}.sees_first must be True or False, not {self.sees_first!r}")
        if self._has_own("round_costs") and not self.sees_first:
            raise InputError(f"{name} has its own round_costs, which needs sees_first = True")
        check_number(f"{name}.max_loss", self.max_loss)
        check_number(f"{name}.diameter", self.diameter)
        if namespace(self.max_loss) is np and not self.max_loss > 0:
            raise InputError(f"{name}.max_loss must be above 0")

    # What a user may add

    def round_costs(self, old: Position, new: Position, request: Any) -> tuple[Array, Array]:
        """Write this if some moves are free for some requests. It needs `sees_first`.

        The costs must obey a triangle inequality. From any third position p, the round that ends at `new` may cost at
        most `distance(p, old)` more than the same round from `old`.

        Args:
            old: The position before the round.
            new: The position after it.
            request: The round's request.

        Returns:
            The round's loss, and the cost of its move: by default `loss(new, request)` and `distance(old, new)`.
        """
        return self.loss(new, request), self.distance(old, new)

    def worst_excess(self, position: Position, other: Position) -> Array:
        """Write this if near positions have near losses. A guard that must move first then needs less slack.

        Args:
            position: The guard's position.
            other: The baseline's position.

        Returns:
            The most by which our loss can pass the baseline's, for any request: by default `max_loss`, or 0 if the two
            positions are the same.
        """
        return jnp.where(is_same(position, other), 0, as_float(self.max_loss))

    def average(self, weights: Array, positions: Position) -> Position:
        """Write this if the loss is convex, and the distance is jointly convex in its two ends, as a norm is.

        `bob` then averages its members, and draws nothing.

        Args:
            weights: A distribution [M].
            positions: M positions, as one pytree whose leaves have a leading axis [M].

        Returns:
            Their weighted mean.
        """
        raise NotImplementedError

    def conditions(self, position: Position, request: Any) -> dict[str, Array]:
        """Write this to check further conditions in each round, for every learner. A condition that fails is an error.

        Args:
            position: The position after the round.
            request: The round's request.

        Returns:
            For each condition, a sentence that states it, and whether it holds.
        """
        return {}

    def all_positions(self) -> Position | None:
        """Write this if the positions can be listed.

        The list is then the default for `bob`'s argument `fixed`, and the offline optimum and the best fixed position
        are found by searching it.

        Returns:
            One pytree whose leaves have a leading axis of positions; by default None.
        """
        return None

    def optimum_by_prefix(self, requests: Any) -> Array | None:
        """Write this to give `experiment` its column `optimum`, if you cannot give `all_positions`.

        Args:
            requests: A whole input of T rounds.

        Returns:
            The least cost [T] of the first 1, 2, ... T rounds, in hindsight; by default None.
        """
        return None

    def best_fixed_by_prefix(self, requests: Any) -> Array | None:
        """Write this to give `experiment` its column `best_fixed`, if you cannot give `all_positions`.

        Args:
            requests: A whole input of T rounds.

        Returns:
            The least total loss [T] of one position on the first 1, 2, ... T rounds; by default None.
        """
        return None

    def _has_own(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Problem, method)

    @property
    def _averages(self) -> bool:
        return self._has_own("average")

    @property
    def _has_relative_losses(self) -> bool:
        return getattr(self, "relative_losses", False)

    # On the host

    def _checked(self, observations: Any, first_round: int = 0) -> Any:
        return as_request_rows(observations)

    def _as_one_round(self, observation: Any) -> Any:
        return jax.tree.map(super()._as_one_round, observation, is_leaf=is_list)

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple["Problem", Learner]:
        self._check_learner(algorithm)
        for part in modules_in(algorithm):
            if isinstance(part, Learner) and part._has_team and self._differs_from(part.team.game):  # type: ignore[attr-defined]
                warnings.warn(
                    f"this learner was built for another problem than {self}: its guarantees do not hold", stacklevel=5
                )
                break
        return self, algorithm

    def _differs_from(self, other: Any) -> bool:
        """Whether `other` is known, before a program runs, to be another problem. Functions compare by their code."""
        if type(other) is not type(self) or _untraced_settings(other) != _untraced_settings(self):
            return True
        ours, theirs = jax.tree.leaves(self), jax.tree.leaves(other)
        if other is self or namespace(ours, theirs) is jnp:
            return False
        return len(ours) != len(theirs) or not all(map(is_close, ours, theirs))

    def _check_learner(self, learner: Any) -> None:
        """Refuse a learner, or a member of one, that cannot play this problem."""
        refuse_class("a learner", learner)
        name = type(learner).__name__
        if not isinstance(learner, Learner) or not learner._picks:
            raise InputError(f"{type(self).__name__} needs a Policy, whose `choose` gives a position; {name} is none")
        if learner.lookahead and not self.sees_first:
            raise InputError(
                f"{name} sees each request before it chooses, but {type(self).__name__} has sees_first = False"
            )

    def _check_width(self, learner: Learner, width: int) -> None:
        """Refuse a learner that cannot play `width` options."""

    def _best_by_window(self, observations: Any, lengths: Sequence[int]) -> Iterable[Any]:
        losses = jax.vmap(self._fixed_costs)(observations)
        return best_option_by_window(losses if namespace(losses) is jnp else np.asarray(losses, float), lengths)

    # A round, for the runner

    @property
    def _unit(self) -> Array | float:
        """What one unit of this problem's costs is worth in the caller's units."""
        return 1.0

    @property
    def _max_cost(self) -> Number:
        """C: the most that a member can pay in one round."""
        return self.diameter + self.max_loss

    @property
    def _start_as_arrays(self) -> Position:
        return as_position(self.start)

    def _given_to_init(self, num_options: Any) -> Any:
        """The argument of a learner's `init`."""
        return self

    def _no_fault(self) -> Fault:
        return Fault.none()._replace(breach=Breach.none())

    def _admit(self, observations: Any) -> tuple[Any, Array | bool]:
        """Observations that are safe to play, and whether the given ones were all possible."""
        return observations, True

    def _opening(self, learner: Learner, state: State, num_options: int) -> Position:
        """The position from which `_charge` starts."""
        return self._start_as_arrays

    def _as_choices(self, chosen: Any, who: str) -> Any:
        """Convert `chosen` to choices with a leading axis [K]. `who` names their source in an error message."""
        return as_positions(chosen, self._start_as_arrays, who=who)

    def _as_number(self, value: Any, method: str) -> Array:
        if jnp.size(value) != 1:
            raise InputError(f"{type(self).__name__}'s {method} must give one number, not the shape {jnp.shape(value)}")
        return as_float(value).reshape(())

    def _distance_as_number(self, old: Position, new: Position) -> Array:
        return self._as_number(self.distance(old, new), "distance")

    def _average_as_position(self, weights: Array, positions: Position) -> Position:
        return row_at(self._as_choices(self.average(weights, positions), who="average"), 0)

    def _pay(self, position: Position, observation: Any, choice: Any) -> Payment:
        """Where `choice` leads from `position`, and what it costs."""
        loss, move = self.round_costs(position, choice, observation)
        return Payment(choice, loss=self._as_number(loss, "loss"), move=self._as_number(move, "distance"))

    def _charge(self, learner: Learner, state: State, position: Position, observation: Any) -> Charge:
        """What the decision of `state` costs, in the caller's units."""
        name = type(learner).__name__
        choices = self._as_choices(learner.choose(state), who=name)  # type: ignore[attr-defined]
        if count_rows(choices) != 1:
            raise InputError(f"{name} chooses {count_rows(choices)} positions at once, which only a member may do")
        paid = jax.vmap(self._pay, in_axes=(None, None, 0))(position, observation, choices)
        return Charge(row_at(paid, 0), decision=row_at(choices, 0), play=None, sound=self._breach(paid, observation))

    # The limits

    def _breach(self, paid: Payment, observation: Any) -> Breach:
        """Check the payments `paid` [M] of M learners in one round against the problem's limits and conditions."""
        leeway = 1 + 4 * roundoff()
        losses = paid.loss
        most_loss = leeway * as_float(self.max_loss)
        if self._has_relative_losses:
            most_loss += 4 * roundoff() * jnp.abs(losses)
            losses -= losses.min()
        conditions = jax.vmap(self.conditions, in_axes=(0, None))(paid.position, observation)
        return Breach.first_of(
            *((Cause.CONDITION + place, conditions[name], 0.0) for place, name in enumerate(sorted(conditions))),
            (Cause.LOSS, (losses >= 0) & (losses <= most_loss), losses),
            (Cause.MOVE, (paid.move >= 0) & (paid.move <= leeway * as_float(self.diameter)), paid.move),
        )

    def _leeway(self, losses: Array) -> Array:
        """The largest violation of a combiner's proved bound that is put down to rounding, given a round's `losses`."""
        return _LEEWAY * as_float(self._max_cost) + 8 * roundoff() * jnp.abs(losses).max()

    def _breach_in_words(self, breach: Breach, observations: Any) -> str:
        """The message for `breach`. Any of the run's `observations` [T, ...] serve to find the conditions' names."""
        name = type(self).__name__
        cause = int(breach.cause)
        value = float(breach.value)
        if cause >= Cause.CONDITION:
            conditions = jax.eval_shape(self.conditions, self._start_as_arrays, row_at(observations, 0))
            return f"{name} needs that {sorted(conditions)[cause - Cause.CONDITION]}, which does not hold"
        loss = "a loss, less the least of the round," if self._has_relative_losses else "a loss"
        max_loss, diameter = (_shown(limit) for limit in (self.max_loss, self.diameter))
        return {
            Cause.LOSS: f"{loss} is {value:g}, but {name} says that it lies between 0 and max_loss{max_loss}",
            Cause.MOVE: f"a distance is {value:g}, but {name} says that it lies between 0 and diameter{diameter}",
            Cause.SLACK: (
                f"the guard passed its budget by {value:g}, so {name}'s distance breaks the triangle inequality, or "
                "its worst_excess is too small"
            ),
            Cause.AVERAGE: f"an average pays {value:g} too much, so {name}'s loss or distance is not convex",
        }[Cause(cause)]

    # For the combiners. A *follower* is whoever plays what a member does, and its *notes* are what it must remember
    # besides its position. Its round is `_note_members`, then `_step_toward` and perhaps `_excess_over_baseline`, and
    # then `_note_choice`. A *fixed position* is one that is held throughout.

    def _repair(self, choices: Any, num_options: int) -> tuple[Any, Array | bool]:
        """Possible choices in place of `choices` [M, ...], and whether those were all possible."""
        return choices, True

    def _choice(self, position: Position) -> Any:
        """The choice that led to `position`."""
        return position

    def _fixed_positions(self) -> Position:
        """`all_positions`, for a caller that cannot do without them."""
        if (positions := self.all_positions()) is None:
            raise InputError(f"this needs all the positions of {type(self).__name__}: give it a method all_positions")
        return self._as_choices(positions, who="all_positions")

    def _fixed_costs(self, observation: Any) -> Array:
        """What each fixed position pays in this round, where these can be listed."""
        return jax.vmap(lambda position: self._pay(position, observation, position).loss)(self._fixed_positions())

    def _count_fixed(self, num_options: int) -> int:
        """How many members a combination gains by `with_options`."""
        raise InputError(f"{type(self).__name__} has no options: make a Constant of many positions a member instead")

    def _fixed_names(self, count: int, options: tuple[str, ...]) -> tuple[str, ...]:
        """What `inside` calls the `count` members that a combination gains by `with_options`."""
        return options[:count]

    def _first_notes(self, num_members: int, *, guarded: bool) -> State:
        """Return a follower's *notes*, which are what it remembers besides its position, before the first round.

        A *follower* is a learner that plays what a member does. `guarded` says that it will call
        `_excess_over_baseline`.
        """
        return None

    def _note_members(self, notes: State, view: View) -> State:
        """Update a follower's notes after the members have chosen."""
        return notes

    def _step_toward(self, notes: State, view: View, member: Array, needed: Array | bool = True) -> tuple[State, Any]:
        """The choice that follows `member`. Its cost, plus the rise in our distance to it, is at most the member's.

        An index beyond the team's own members stands for a fixed position. If `needed` is false, the caller will not
        use the choice, which may then be anything.
        """
        return notes, row_at(view.after, member)

    def _excess_over_baseline(self, notes: State, view: View, choice: Any) -> Excess:
        """Bound the extra cost of `choice` over the baseline's choice, and give the distance between the two.

        The baseline is member 0.
        """
        baseline_before = row_at(view.before, 0)
        baseline = row_at(view.after, 0)
        same_choice = is_same(choice, baseline)
        same_move = same_choice & is_same(view.ours, baseline_before)
        if view.observation is None:
            loss = self._as_number(self.worst_excess(choice, baseline), "worst_excess")
            move = excess_over(
                self._distance_as_number(view.ours, choice),
                self._distance_as_number(baseline_before, baseline),
                same_move,
            )
        else:
            ours = self._pay(view.ours, view.observation, choice)
            theirs = self._pay(baseline_before, view.observation, baseline)
            loss = excess_over(ours.loss, theirs.loss, same_move if self._has_own("round_costs") else same_choice)
            move = excess_over(ours.move, theirs.move, same_move)
        return Excess(loss, move, distance=self._distance_as_number(choice, baseline))

    def _distance_to_baseline(self, notes: State, ours: Position, members: Position) -> Array:
        """The distance from a follower's position, `ours`, to the baseline's, between rounds."""
        return self._distance_as_number(ours, row_at(members, 0))

    def _note_choice(self, notes: State, view: View, choice: Any) -> State:
        """Update a follower's notes after it has made `choice`."""
        return notes


class NumberedProblem(Problem):
    """The base of the built-in problems, whose options, pages, points or forecasters are numbered from 0.

    The `init` of their learners receives the number of options, and not the problem. Their limits hold by construction,
    so only the choices are checked. The first move of a run is free.
    """

    _is_numbered: ClassVar[bool] = True

    _as_one_round = ProblemSpec._as_one_round

    def _check_construction(self) -> None:
        """The checks on a user's subclass do not apply, since a built-in problem overrides the private methods."""

    @property
    def _start_as_arrays(self) -> Position:
        return self.start

    def _check_learner(self, learner: Any) -> None:
        """Each `_build` has its own checks."""

    def _check_width(self, learner: Learner, width: int) -> None:
        check_constants(learner, width)

    def _given_to_init(self, num_options: Any) -> Any:
        return num_options

    def _no_fault(self) -> Fault:
        return Fault.none()

    def _as_choices(self, chosen: Any, who: str) -> Array:
        return jnp.ravel(jnp.asarray(chosen)).astype(jnp.int32)

    def _presence(self, learner: Learner, state: State, position: Position, before: Array, seen: Any) -> Array:
        """For an adversary: how much of the learner is on each option, page or point.

        `before` is the result of this method in the last round. `seen` is the observation that has arrived since then,
        or None before the first round.
        """
        raise NotImplementedError


def _untraced_settings(problem: Problem) -> dict[str, Any]:
    """The problem's static numbers and strings, and the code of the functions that it holds."""
    static_names = {field.name for field in fields(problem) if field.metadata.get("static")}  # type: ignore[arg-type]
    return {
        name: getattr(value, "__code__", value)
        for name, value in vars(problem).items()
        if inspect.isfunction(value) or (name in static_names and isinstance(value, int | float | str))
    }


def is_close(first: Any, second: Any) -> bool:
    """Whether two settings have one shape and agree up to rounding. Neither may be traced."""
    if is_typed_key(first):
        return bool(jnp.all(first == second))
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-4, atol=0)


def _shown(limit: Number) -> str:
    return f" = {float(limit):g}" if namespace(limit) is np else ""


def excess_over(ours: Array, theirs: Array, same: Array) -> Array:
    """Return our cost minus the baseline's, plus a small margin for the rounding of the input.

    No margin is added where `same` says that the two costs are known to be the same number.
    """
    return ours - theirs + jnp.where(same, 0, roundoff() / 4 * jnp.maximum(jnp.abs(ours), jnp.abs(theirs)))
