"""`bob_tight`: a ladder of gates on the simplex, under a guard that limits the excess on every interval.

docs/tight.md describes the algorithm and proves its promises. The comments give the symbols of that page.
"""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.programs import jit_once
from bob_jax.combiners import Follow, Game, Guard, Team, leader, total_variation
from bob_jax.combiners.bob import default_budget, usable_budget
from bob_jax.core.algorithm import only_passes_on
from bob_jax.core.arguments import takes_numbers
from bob_jax.core.learner import Budget, Constant, Learner, Number, Policy, State
from bob_jax.core.module import static
from bob_jax.core.numerics import CompensatedSum, as_float, roundoff
from bob_jax.core.positions import either
from bob_jax.core.sizes import built_for
from bob_jax.core.team import TeamState, TeamWithBaseline
from bob_jax.core.validate import check_count
from bob_jax.experts.algorithms import choosing_first, trackers

LADDER_SHARE = 0.4
"""The ladder's part of the budget. The guard gets the rest."""

MARGIN_RATIO = 4.0
"""Each level's margin is this many times that of the next faster level."""

LEAST_MARGIN = 2.5
"""The ladder has no level whose margin is below this multiple of max(1, D)."""

LEAST_OFFSET = 1e-30
"""A level whose offset would be smaller is closed, since float32 could not hold its weights."""

CAP = 10.0
"""The most credit that the guard carries into an interval, as a multiple of D + 1."""

REFILL = 0.1
"""The guard's recent credit, which `CAP` limits, is refilled by this multiple of √((D + 1)/T) in each round."""

ON_THE_LADDER = -1
"""In the place of an option, this says that the guard plays the ladder's distribution."""


class Levels(NamedTuple):
    """The settings of a ladder's K levels, from the slowest to the fastest."""

    margins: Array  # h [K]; a weight changes by about the option's advantage over h
    offsets: Array  # a [K], which is 0 for a closed level
    allowances: Array  # ε [K], taken off every advantage so that rounding cannot break the budget
    prices: Array  # κ [K], the most that a round costs for each unit of offset
    accounts: Array  # M [K], how many options can get weight


def is_an_option(baseline: Learner) -> bool:
    """Whether `baseline` stays on one option."""
    return type(baseline) is Constant


def count_levels(horizon: float) -> int:
    """How many levels a ladder for this `horizon` can have, whatever the other settings are."""
    return 1 + int(math.log(max(math.sqrt(1.5 * horizon) / LEAST_MARGIN, 1), MARGIN_RATIO))


def design_levels(
    num_options: Number, switch_cost: Number, horizon: Number, budget: Number, fixed_baseline: Any, *, count: int
) -> Levels:
    """The `count` levels that share the ladder's part of `budget`. The slowest suits an interval of the whole run."""
    num_options = as_float(num_options)
    switch_cost = as_float(switch_cost)
    # A fixed baseline has no advantage over itself, so it never gets weight in the slowest level.
    is_over_an_option = (jnp.arange(count) == 0) & jnp.bool_(fixed_baseline)
    accounts = jnp.where(is_over_an_option, jnp.maximum(num_options - 1, 1), num_options)

    spread = jnp.sqrt((switch_cost + 0.5) * horizon)
    # Past about this budget, larger offsets would cost more regret than they save.
    most_useful = (switch_cost + 0.5) * jnp.sqrt(horizon / spread) / LADDER_SHARE
    budget = jnp.minimum(budget, jnp.maximum(most_useful, default_budget(switch_cost)))
    logarithm = jnp.log(math.e + accounts[0] * spread / jnp.maximum(budget, 1e-6))
    least_margin = LEAST_MARGIN * jnp.maximum(switch_cost, 1)
    # The second term is the price of the allowance, which grows with the margin.
    slowest = jnp.maximum(spread / jnp.sqrt(logarithm + 5 * roundoff() * horizon), least_margin)
    wanted = slowest * as_float(MARGIN_RATIO ** -np.arange(count))
    margins = jnp.maximum(wanted, least_margin)

    allowances = 2 * roundoff() * (margins + 2 * switch_cost)
    reach = 1 + 2 * allowances  # ρ, the largest size of an advantage
    move_price = jnp.where(fixed_baseline, switch_cost, 2 * switch_cost)  # D′
    curvature = reach * (margins + move_price) / (2 * (margins - reach))
    prices = reach * (move_price + curvature) / margins + 2.5 * allowances

    open_margins = jnp.where(wanted >= least_margin, margins, 0)
    shares = LADDER_SHARE * budget * open_margins / open_margins.sum()
    affordable = shares / (accounts * (horizon * prices + switch_cost))
    offsets = jnp.minimum(affordable, jnp.sqrt(prices) / (2 * accounts))
    return Levels(margins, jnp.where(offsets >= LEAST_OFFSET, offsets, 0), allowances, prices, accounts)


class LadderState(NamedTuple):
    team: TeamState  # the baseline's
    weights: Array  # q [K, N]
    held: Array  # Q [K], the sum of each level's weights, which is at most 1
    overflow: Array  # [], what full levels gave up in the last round; the ladder can never lose it again


class SimplexLadder(Learner):
    """Levels that each hold weights on the options, and leave the rest of the weight to the level below.

    Below the slowest level is the baseline, which is the only member of `team`.
    """

    team: Team
    levels: Levels

    def init(self, num_options: int) -> LadderState:
        count = len(self.levels.margins)
        return LadderState(self.team.init(num_options), jnp.zeros((count, num_options)), jnp.zeros(count), as_float(0))

    @only_passes_on
    def read_context(self, state: LadderState, context: Any) -> LadderState:
        return state._replace(team=self.team.read_context(state.team, context))

    def _grown(self, weights: Array, growth: Array) -> Array:
        """The weights q [K, N] after each q + a has been multiplied by 1 + `growth`. None falls below 0."""
        return jnp.maximum(weights + (weights + self.levels.offsets[:, None]) * growth, 0)

    def _growth_until_full(self, held: Array, num_options: int) -> Array:
        """Return, for each level, the growth [K] of all its weights that would take their sum from `held` to 1.

        Where that growth is above 1, the result may be smaller, but it is still at least 1.
        """
        return (1 - held) / jnp.maximum(held + num_options * self.levels.offsets, 0.5)

    def _rewarded(self, state: LadderState, loss: Array, baseline_loss: Array) -> Array:
        """Step 1: the weights after each option is rewarded for its advantage over what is below the level."""
        own_losses = (state.weights * loss[None]).sum(1)
        losses_below = [baseline_loss]
        for own_loss, held in zip(own_losses[:-1], state.held[:-1], strict=True):
            losses_below.append(own_loss + (1 - held) * losses_below[-1])
        advantages = (jnp.stack(losses_below) - self.levels.allowances)[:, None] - loss[None]  # b
        margins = self.levels.margins[:, None]
        rates = jnp.where(advantages > 0, 1 / (margins + 2 * self.team.game.switch_cost), 1 / margins)
        return self._grown(state.weights, rates * advantages)

    def _shrunk(self, weights: Array) -> tuple[Array, Array, Array]:
        """Step 2: the `weights` with no level's sum above 1, those sums, and the overflow."""
        growth = jnp.minimum(self._growth_until_full(weights.sum(1), weights.shape[1]), 0)
        weights = self._grown(weights, growth[:, None])
        held = weights.sum(1)
        overflow = -((self.levels.margins + self.team.game.switch_cost) * growth).sum()
        return weights / jnp.maximum(held, 1)[:, None], jnp.minimum(held, 1), overflow

    def _raised(self, state: LadderState) -> LadderState:
        """Step 3: the state after each level has taken weight off a baseline that is about to move."""
        game = self.team.game
        if is_an_option(self.team.members[0]):
            return state
        (move,) = game.distance(state.team.played, self.team.positions(state.team))
        num_options = state.weights.shape[1]
        until_full = self._growth_until_full(state.held, num_options)
        growths = []
        sums = []
        for level, held in enumerate(state.held):
            for_the_move = jnp.exp(move / (self.levels.margins[level] + 2 * game.switch_cost)) - 1
            growths.append(jnp.minimum(for_the_move, until_full[level]))
            sums.append(jnp.minimum(held + (held + num_options * self.levels.offsets[level]) * growths[-1], 1))
            move *= 1 - sums[-1]  # what is left of the move for the next level
        return state._replace(weights=self._grown(state.weights, jnp.stack(growths)[:, None]), held=jnp.stack(sums))

    def decide(self, state: LadderState, num_options: int) -> Array:
        state = self._raised(state)
        (decision,) = self.team.positions(state.team)
        if decision.ndim == 0:
            decision = jax.nn.one_hot(decision, num_options)
        for weights, held in zip(state.weights, state.held, strict=True):
            decision = weights + (1 - held) * decision
        return decision

    def update(self, state: LadderState, loss: Array) -> LadderState:
        chex.assert_shape(loss, state.weights.shape[1:])
        team, (baseline_loss,), _ = self.team.update(state.team, loss)
        return LadderState(team, *self._shrunk(self._rewarded(self._raised(state), loss, baseline_loss)))


def recent_limits(switch_cost: Number, horizon: Number) -> tuple[Array, Array]:
    """The cap of the guard's recent credit, and its refill in each round."""
    most_in_a_round = as_float(switch_cost) + 1
    return CAP * most_in_a_round, REFILL * jnp.sqrt(most_in_a_round / horizon)


class TightState(NamedTuple):
    ladder: LadderState
    advice: State
    whole: CompensatedSum  # the credit that keeps the budget
    recent: CompensatedSum  # the credit that limits the excess over the ladder on an interval
    last_ladder: Array  # [N], what the ladder played in the last round; all 0 before the first
    last_option: Array  # [], the advice that was followed in the last round, or ON_THE_LADDER


class Step(NamedTuple):
    """The guard's choice for one round."""

    ladder: Array  # [N], what the ladder plays
    option: Array  # [], the advice if it is affordable, and otherwise ON_THE_LADDER
    extra_move: Array  # [], what our move costs above the ladder's


class BobTight(Learner):
    """Follows `advice` while both of its credits allow that, and otherwise follows `ladder`.

    One credit keeps the budget over the whole run. The other limits the excess over the ladder on any interval.
    """

    ladder: SimplexLadder
    advice: Policy
    budget: Number
    horizon: int = static()

    @property
    def baseline(self) -> Learner:
        """The learner that the budget is against."""
        return self.ladder.team.members[0]

    @property
    def _bob(self) -> "BobTight":
        return self  # so that `experiment` measures the excess against its baseline

    @property
    def _guard(self) -> Guard:
        return Guard((1 - LADDER_SHARE) * self.budget)

    def init(self, num_options: int) -> TightState:
        cap, _ = recent_limits(self.ladder.team.game.switch_cost, self.horizon)
        return TightState(
            self.ladder.init(num_options),
            self.advice.init(num_options),
            whole=self._guard.init(),
            recent=Guard(cap).init(),
            last_ladder=jnp.zeros(num_options),
            last_option=jnp.int32(ON_THE_LADDER),
        )

    @only_passes_on
    def read_context(self, state: TightState, context: Any) -> TightState:
        return state._replace(ladder=self.ladder.read_context(state.ladder, context))

    def _step(self, state: TightState) -> Step:
        ladder = self.ladder.decide(state.ladder, state.last_ladder.size)
        advised = self.advice.choose(state.advice)
        switch_cost = self.ladder.team.game.switch_cost
        move_price = jnp.where((state.last_ladder > 0).any(), switch_cost, 0)  # The first move is free.
        # The total variation between one option and a distribution is the weight that the other options have.
        was_on_the_ladder = state.last_option == ON_THE_LADDER
        of_the_ladder = total_variation(state.last_ladder, ladder)
        to_the_advice = 1 - jnp.where(
            was_on_the_ladder, state.last_ladder[advised], as_float(state.last_option == advised)
        )
        to_the_ladder = jnp.where(was_on_the_ladder, of_the_ladder, 1 - ladder[state.last_option])

        # What the ladder pays is rounded down, so that rounding cannot earn credit.
        extra_move = move_price * (to_the_advice - (1 - roundoff()) * of_the_ladder)
        apart = 1 - ladder[advised]  # which also limits how much more the advice can lose
        worst = {"excess": apart + extra_move, "distance": switch_cost * apart}
        is_affordable = self._guard.allows(state.whole, **worst) & self._guard.allows(state.recent, **worst)
        return Step(
            ladder,
            option=jnp.where(is_affordable, advised, ON_THE_LADDER),
            extra_move=jnp.where(is_affordable, extra_move, move_price * (to_the_ladder - of_the_ladder)),
        )

    def decide(self, state: TightState, num_options: int) -> Array:
        step = self._step(state)
        return jnp.where(step.option == ON_THE_LADDER, step.ladder, jax.nn.one_hot(step.option, num_options))

    def update(self, state: TightState, loss: Array) -> TightState:
        step = self._step(state)
        ladder = self.ladder.update(state.ladder, loss)
        extra_loss = (step.ladder * (loss[step.option] - loss)).sum() + roundoff() * (1 - step.ladder[step.option])
        excess = jnp.where(step.option == ON_THE_LADDER, 0, extra_loss) + step.extra_move
        cap, refill = recent_limits(self.ladder.team.game.switch_cost, self.horizon)
        recent = self._guard.update(state.recent, excess, earned=refill)
        return TightState(
            ladder,
            self.advice.update(state.advice, loss),
            whole=self._guard.update(state.whole, excess, earned=ladder.overflow),
            recent=either(recent.value < cap, recent, Guard(cap).init()),
            last_ladder=step.ladder,
            last_option=step.option,
        )

    def proved_budget(self, rounds: int) -> Budget | None:
        return Budget(self.baseline, self.budget) if rounds <= self.horizon else None

    def readings_of(self, state: TightState) -> dict[str, Array]:
        return {"whole credit": state.whole.value, "recent credit": state.recent.value, "held": state.ladder.held}


@takes_numbers
def bob_tight(
    num_options: int, switch_cost: Number, horizon: int, *, budget: Number | None = None, baseline: int | Learner = 0
) -> Learner:
    """Within a budget of a baseline, like `bob`, and with a smaller worst-case regret on intervals.

    Its expected cost so far is at most the baseline's plus `budget` at every time up to the horizon. Its regret on an
    interval is at most `analysis.bounds.tight_interval`. It follows the same heuristics as `bob`, but it must know the
    number of rounds in advance. docs/tight.md has the proofs.

    Args:
        num_options: The number of options, N.
        switch_cost: D, for losses in [0, 1].
        horizon: T, the number of rounds.
        budget: How far it may fall behind the baseline; by default 5·(D + 1).
        baseline: An option, or a learner.

    Returns:
        A learner, for `bob_jax.run` with the same switching cost.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (1000, 1))  # the baseline pays 900, and the better option 100
        >>> run(bob_tight(2, 1.0, 1000), losses, 1.0).total.item() < 110
        True
    """
    check_count("num_options", num_options)
    check_count("horizon", horizon)
    (base,) = choosing_first(switch_cost, [baseline])
    budget = usable_budget(default_budget(switch_cost) if budget is None else budget)
    game = Game(switch_cost)
    levels = jit_once(design_levels)(
        num_options, switch_cost, horizon, budget, is_an_option(base), count=count_levels(horizon)
    )
    ladder = SimplexLadder(TeamWithBaseline(game, (base,)), levels)
    advice = Follow(leader(switch_cost), Team(game, (jit_once(trackers)(switch_cost),)))
    learner = BobTight(ladder, advice, budget, horizon)
    return built_for(learner, num_options=num_options, horizon=horizon)
