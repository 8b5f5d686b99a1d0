"""Planning over a window of predicted losses."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.argmin import argmin, value_at
from bob_jax.combiners.bob import BobMembers
from bob_jax.combiners.compose import Follow
from bob_jax.combiners.tracker import TrackerState
from bob_jax.core.algorithm import only_passes_on
from bob_jax.core.game import NOWHERE, Game
from bob_jax.core.labels import choices_of, labels_of, named
from bob_jax.core.learner import Constant, Learner, Number, Policy, State
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.core.readings import Kind, Moment, Place, Reading
from bob_jax.core.team import Team
from bob_jax.errors import InputError
from bob_jax.experts.optimum import relax
from bob_jax.experts.switching import KnowsSwitchCost

TIE_MARGIN = 1e-5
"""A planner stays unless moving saves this share of the switching cost."""

_MOST_ROUNDS = 2**20
"""A planner stops counting rounds here, before float32 would lose count."""

_MEAN_MEMORY = 256
"""The bias of the predictions, and the means from which surprises are measured, look back this many rounds."""

_EVIDENCE_KEPT = np.array([1 - 2**-11, 1 - 2**-10, 1 - 2**-11, 1 - 2**-11])
"""The share of each sum in `Skill.evidence` that a round keeps. That of the squared products fades twice as fast."""

_ERRORS_TO_TRUST = 4
_ERRORS_TO_GO_ON_TRUSTING = 0.5
_ERRORS_TO_BE_ACCURATE = 2
_CORRELATION_TO_BE_ACCURATE = 0.95
_CORRELATION_TO_STAY_ACCURATE = 0.9

_HOME_ADVANTAGE = 0.1
"""A plan that goes to the baseline is taken even if it costs more by this share of the switching cost."""

FALLBACK = 0
FIRST_PLANNER = 1
"""These are the indices of the fallback and of the first planner among the candidates of a `PlannedAdvice`."""


def window_of(context: Any, num_options: int) -> Array:
    """The predictions [H, N] in one round's `context`."""
    if not isinstance(context, Mapping) or "predictions" not in context:
        raise InputError('a planner needs context={"predictions": windows}, with windows of the shape (T, window, N)')
    window = as_float(context["predictions"])
    if window.shape[1:] != (num_options,) or not window.size:
        raise InputError(f"a round's predictions need the shape (window, {num_options}), not {window.shape}")
    return window


class _Settings(NamedTuple):
    """The fields of `Planner` with those names, each [K, 1]."""

    tail: Array
    memory: Array
    trust: Array


class PlannerState(NamedTuple):
    outlook: Array  # [K, N], each option's recent loss, up to the window's end
    bias: Array  # [N], by how much the losses have lately passed their predictions
    window: Array  # [H, N]; only its first row is kept between rounds
    rounds: Array  # []
    option: Array  # [K]


class Planner(KnowsSwitchCost, Policy, trusted=True):
    """Finds the cheapest path through `context["predictions"]` [H, N], and takes its first step. It has no guarantee.

    Row 0 of the predictions is for the coming round. `tail`, `memory` and `trust` may have the shape [K], which gives K
    policies. The defaults are the five that `bob(..., predictions=True)` has as members.

    To correct a bias, it adds to each prediction the recent mean error of that option's predictions.

    It picks one option, so the gradient of its cost in the predictions is 0. To train a forecaster, use `SoftPlanner`.

    Args:
        switch_cost: D, or a matrix [N, N].
        tail: After the window, it expects each option's recent mean loss for this many more rounds.
        memory: How many rounds that mean looks back from the window's end.
        trust: The weight of a prediction; the rest goes to that mean.
        sees_loss: For a task system: the round's true loss is seen first, and replaces row 0.

    Example:
        >>> from bob_jax import run
        >>> losses = np.array([[0.0, 1], [0, 1], [1, 0], [1, 0]])
        >>> windows = np.stack([losses, losses[[1, 2, 3, 3]]], axis=1)  # H = 2
        >>> run(Planner(0.5, 0, 1, 1), losses, 0.5, context={"predictions": windows}).total.item()
        0.5
    """

    tail: Any = (32.0, 0.0, 8.0, 256.0, 32.0)
    memory: Any = (32.0, 1.0, 4.0, 512.0, 128.0)
    trust: Any = (1.0, 1.0, 1.0, 1.0, 0.5)
    sees_loss: bool = static(False)

    @property
    def lookahead(self) -> bool:
        return self.sees_loss

    def _settings(self) -> _Settings:
        fields = jnp.broadcast_arrays(*map(as_float, (self.tail, self.memory, self.trust)))
        return _Settings(*(each.reshape(-1, 1) for each in fields))

    def init(self, num_options: int) -> PlannerState:
        planners = len(self._settings().tail)
        return PlannerState(
            outlook=jnp.zeros((planners, num_options)),
            bias=jnp.zeros(num_options),
            window=jnp.zeros((1, num_options)),
            rounds=as_float(0.0),
            option=jnp.full(planners, NOWHERE, jnp.int32),
        )

    def _with_window(self, state: PlannerState, context: Any) -> PlannerState:
        """`state`, once it has taken in a round's predictions."""
        window = window_of(context, state.bias.size)
        is_first = state.rounds == 0
        rounds = jnp.minimum(state.rounds + 1, _MOST_ROUNDS)
        newest = jnp.where(is_first, window.mean(0), window[-1]) + state.bias
        rows_seen = jnp.where(is_first, rounds, rounds + len(window))
        outlook = state.outlook + (newest[None] - state.outlook) / jnp.minimum(self._settings().memory, rows_seen)
        return state._replace(outlook=outlook, window=window, rounds=rounds)

    def _costs_to_go(self, state: PlannerState, loss: Array | None = None) -> Array:
        """The cost [K, N] of the best path from each option through the window and the tail. `loss` replaces row 0."""
        settings = self._settings()
        switch_cost = as_float(self.switch_cost)
        window = state.window + state.bias[None]
        if loss is not None:
            window = jnp.concatenate([loss[None], window[1:]])

        def one_round_earlier(to_go: Array, row: Array) -> tuple[Array, None]:
            return relax(to_go, switch_cost) + settings.trust * row[None] + (1 - settings.trust) * state.outlook, None

        to_go, _ = lax.scan(one_round_earlier, settings.tail * state.outlook, window, reverse=True)
        return to_go

    def _first_steps(self, to_go: Array, held: Array) -> Array:
        """For each row of `to_go` [K, N], the option that is cheapest once the move from `held` [K] is paid."""
        switch_cost = as_float(self.switch_cost)
        options = jnp.arange(to_go.shape[1], dtype=jnp.int32)
        scores = to_go + Game(switch_cost).distance(held[:, None], options[None, :])
        of_staying = value_at(scores, jnp.maximum(held, 0))
        stays = (held != NOWHERE) & (of_staying <= scores.min(1) + TIE_MARGIN * switch_cost.max())
        return jnp.where(stays, held, argmin(scores))

    def _planned(self, state: PlannerState, loss: Array | None = None) -> PlannerState:
        return state._replace(option=self._first_steps(self._costs_to_go(state, loss), state.option))

    def _with_error(self, state: PlannerState, loss: Array) -> PlannerState:
        """`state`, once it has compared a round's prediction with its `loss`."""
        chex.assert_equal_shape([loss, state.bias])
        error = loss - state.window[0] - state.bias
        bias = state.bias + error / jnp.minimum(state.rounds + 16, _MEAN_MEMORY)  # as if 16 rounds had shown none
        return state._replace(bias=lax.stop_gradient(bias), window=jnp.zeros_like(state.window[:1]))

    def read_context(self, state: PlannerState, context: Any) -> PlannerState:
        state = self._with_window(state, context)
        return state if self.sees_loss else self._planned(state)

    def update(self, state: PlannerState, loss: Array) -> PlannerState:
        return self._with_error(self._planned(state, loss) if self.sees_loss else state, loss)

    def choose(self, state: PlannerState) -> Array:
        return jnp.maximum(state.option, 0).squeeze()


class Skill(NamedTuple):
    """How well the *surprises* in the predictions correlate with those in the losses.

    A surprise is the deviation of a value from its option's recent mean, centred over the options.

    Predictions are *trusted* once the correlation is four standard errors above 0, which takes at least 16 rounds with
    surprises. They are *accurate*, and trusted too, once the correlation is near 1, which takes at least four such
    rounds.
    """

    means: Array  # [2, N], of the predictions and of the losses
    evidence: Array  # [4], discounted sums: of the surprises' products, of those squared, and of each one's squares
    rounds: Array  # []
    trusted: Array  # []
    accurate: Array  # []

    @staticmethod
    def unknown(num_options: int) -> "Skill":
        no = jnp.array(False)
        return Skill(jnp.zeros((2, num_options)), evidence=jnp.zeros(4), rounds=as_float(0.0), trusted=no, accurate=no)

    def after(self, predicted: Array, loss: Array) -> "Skill":
        rounds = self.rounds + 1
        surprises = lax.stop_gradient(jnp.stack([predicted, loss]) - self.means)
        in_prediction, in_loss = surprises - surprises.mean(1, keepdims=True)
        product = (in_prediction * in_loss).sum()
        terms = jnp.stack([product, product**2, (in_prediction**2).sum(), (in_loss**2).sum()])
        evidence = self.evidence * as_float(_EVIDENCE_KEPT) + jnp.where(rounds > 1, terms, 0)
        products, squares, of_predictions, of_losses = evidence

        def is_significant(standard_errors: Number) -> Array:
            return products > standard_errors * jnp.sqrt(squares) + 1e-9

        correlation = jnp.where(self.accurate, _CORRELATION_TO_STAY_ACCURATE, _CORRELATION_TO_BE_ACCURATE)
        is_close = products > correlation * jnp.sqrt(of_predictions * of_losses)
        accurate = is_close & (self.accurate | is_significant(_ERRORS_TO_BE_ACCURATE))
        return Skill(
            means=self.means + surprises / rounds,
            evidence=evidence,
            rounds=jnp.minimum(rounds, _MEAN_MEMORY),
            trusted=accurate | is_significant(jnp.where(self.trusted, _ERRORS_TO_GO_ON_TRUSTING, _ERRORS_TO_TRUST)),
            accurate=accurate,
        )


class PlannedAdviceState(NamedTuple):
    planner: PlannerState
    fallback: State
    skill: Skill
    leader: TrackerState  # over the candidates: the fallback, and then the K planners
    played: Array  # [1 + K], where each candidate stood in the last round
    option: Array  # [], the option that this policy plays


class PlannedAdvice(Policy, trusted=True):
    """Plays `fallback`, or plans as one of K planners does.

    A `leader` picks among these candidates, by the cost that each would pay if it were followed throughout.

    Where losses are rare, a planner gains little from each loss, and the leader forgets a lead about as fast as it
    grows. Meanwhile the fallback's needless moves can use up the guard's slack for good. Four rules counter this:

    - Until the predictions are trusted (see `Skill`), every planner stands where the fallback does. So no planner has
      to pay for an extra move when it starts.
    - When the predictions become accurate, the leader is set to the first planner, and when they cease to be accurate,
      to the fallback. With inaccurate predictions a planner must earn its lead, since a planner that chases false
      alarms uses up the slack too.
    - We take the leading planner's costs to go, but step from our own option. Equally good planners stand on different
      options and take the lead by luck, so going to the leader's option would pay for a move at every change.
    - If we must move, and `home` is about as good as any option, we go there. That move costs the guard no slack.
    """

    planner: Planner
    fallback: Policy
    leader: Policy  # a `Tracker`
    home: Any = NOWHERE  # the baseline, if that is one option

    @property
    def lookahead(self) -> bool:
        return self.planner.lookahead

    def init(self, num_options: int) -> PlannedAdviceState:
        planner = self.planner.init(num_options)
        candidates = 1 + planner.option.size
        return PlannedAdviceState(
            planner=planner,
            fallback=self.fallback.init(num_options),
            skill=Skill.unknown(num_options),
            leader=self.leader.init(candidates),
            played=jnp.full(candidates, NOWHERE, jnp.int32),
            option=jnp.int32(NOWHERE),
        )

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        planners = choices_of(self.planner, name=None, count=moment.before.planner.option.size)
        leading = jnp.where(moment.before.skill.trusted, self.leader.choose(moment.before.leader), FALLBACK)
        yield Reading(leading, place.scope, Kind.LEADER, labels_of([*named(["fallback"]), *planners]))
        yield from self.fallback._readings_for_inside(moment.of(lambda state: state.fallback), place.inside("fallback"))

    def _step(self, to_go: Array, held: Array) -> Array:
        """The option that we move to from `held`, given one planner's costs to go [N]."""
        switch_cost = as_float(self.planner.switch_cost)
        (cheapest,) = self.planner._first_steps(to_go[None], held[None])
        home = jnp.int32(self.home)

        def cost_by(option: Array) -> Array:
            return Game(switch_cost).distance(held, option) + to_go[option]

        is_as_good = cost_by(jnp.maximum(home, 0)) <= cost_by(cheapest) + _HOME_ADVANTAGE * switch_cost.max()
        return jnp.where((home != NOWHERE) & (home != held) & (cheapest != held) & is_as_good, home, cheapest)

    def _moved(self, state: PlannedAdviceState, loss: Array | None = None) -> PlannedAdviceState:
        """The state after the planners, and then we, have chosen this round's options."""
        to_go = self.planner._costs_to_go(state.planner, loss)
        planned = self.planner._first_steps(to_go, state.planner.option)
        leading = self.leader.choose(state.leader)
        ours = self._step(to_go[jnp.maximum(leading - FIRST_PLANNER, 0)], held=state.option)
        fallback = self.fallback.choose(state.fallback)
        return state._replace(
            planner=state.planner._replace(option=jnp.where(state.skill.trusted, planned, fallback)),
            option=jnp.where(state.skill.trusted & (leading != FALLBACK), ours, fallback),
        )

    @only_passes_on
    def read_context(self, state: PlannedAdviceState, context: Any) -> PlannedAdviceState:
        state = state._replace(planner=self.planner._with_window(state.planner, context))
        return state if self.lookahead else self._moved(state)

    def update(self, state: PlannedAdviceState, loss: Array) -> PlannedAdviceState:
        fallback, acting = self.fallback.advance(state.fallback, loss)
        state = state._replace(fallback=fallback)
        if self.lookahead:
            state = self._moved(state, loss)
        choices = jnp.append(self.fallback.choose(acting), state.planner.option)
        paid = jax.vmap(Game(self.planner.switch_cost)._pay, in_axes=(0, None, 0))(state.played, loss, choices)
        skill = state.skill.after(state.planner.window[0], loss)
        favourite = jnp.where(skill.accurate, jnp.int32(FIRST_PLANNER), jnp.int32(FALLBACK))
        leading = jnp.where(skill.accurate == state.skill.accurate, state.leader.option, favourite)
        return state._replace(
            planner=self.planner._with_error(state.planner, loss),
            skill=skill,
            leader=self.leader.update(state.leader._replace(option=leading), paid.loss + paid.move),
            played=paid.position,
        )

    def choose(self, state: PlannedAdviceState) -> Array:
        return jnp.maximum(state.option, 0)


def with_planners(game: Game, members: BobMembers, baseline: Learner, *, sees_loss: bool) -> BobMembers:
    """Return `members` with its heuristics replaced by one `PlannedAdvice`.

    The fallback of the `PlannedAdvice` follows the leader among the original heuristics.
    """
    usual = Follow(members.leader, Team(game, members.heuristics))
    planner = Planner(game.switch_cost, sees_loss=sees_loss)
    home = baseline.option if isinstance(baseline, Constant) else NOWHERE
    return members._replace(heuristics=(PlannedAdvice(planner, usual, members.leader, home),))
