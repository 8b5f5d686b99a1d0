"""The adversary's search for the input with the highest score: by proposals, and then by gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.loops import each_round
from bob_jax.analysis import proposals
from bob_jax.analysis.adam import minimise
from bob_jax.analysis.proposals import DRAWS, EDITS, FAMILIES, SHARES_IN_A_PROPOSAL, Dice
from bob_jax.analysis.search_spaces import SearchSpace
from bob_jax.core.driver import begin
from bob_jax.core.learner import Learner, State
from bob_jax.core.numerics import as_float
from bob_jax.core.positions import either, joined, row_at
from bob_jax.core.rounds import advance

_PASSES = 2
"""The number of passes in a search. Each pass takes some steps of proposals, and then as many steps of Adam."""

_ORIGINS_OF_DRAWS = np.array([list(FAMILIES).index(family) for family in DRAWS], np.int32)


class Candidate(NamedTuple):
    codes: Array  # [S, T, K]: the requests, and then their predictions if those are searched
    score: Array
    origin: Array  # the family that it began in, by its place among `FAMILIES`


class _Luck(NamedTuple):
    """What is random in one step of a search."""

    of_draws: Array  # [DRAWS, SHARES_IN_A_PROPOSAL]
    of_edits: Array  # [EDITS, SHARES_IN_A_PROPOSAL]
    of_rounds: Array  # [T], which all searches share
    chance_of_a_start: Array  # that a draw replaces the whole sequence, and not a stretch of it


def _one_of_each(kinds: tuple, propose: Callable[[Any, Dice], Any], shares: Array, shares_of_rounds: Array) -> Any:
    """Stack the results of `propose(kind, dice)` for each of `kinds`.

    Equal kinds must be adjacent in `kinds`. They are vectorised together, and so are compiled only once.
    """

    def all_of(kind: Any) -> Any:
        own_shares = shares[kinds.index(kind) :][: kinds.count(kind)]
        return jax.vmap(lambda row: propose(kind, Dice(row, shares_of_rounds)))(own_shares)

    return joined([all_of(kind) for kind in dict.fromkeys(kinds)])


@dataclass(frozen=True, eq=False)
class Search:
    learner: Learner
    space: SearchSpace
    score: Callable[[Any, Any], Array]  # of requests and their context; NaN if the run breaks a rule
    prediction_error: Array | None
    as_context: Callable[[Any], Any]

    def decoded(self, codes: Array) -> tuple[Any, Any]:
        """The requests and the context of `codes` [S, T, K]."""
        true = codes[0]
        if self.prediction_error is None:
            return self.space.requests(true), None
        predicted = jnp.clip(codes[1], true - self.prediction_error, true + self.prediction_error)
        return self.space.requests(true), self.as_context(self.space.requests(predicted))

    def _score_of(self, codes: Array) -> Array:
        """The score of `codes`. A run that breaks a rule scores infinity, so that the search returns it."""
        score = self.score(*self.decoded(codes))
        return jnp.where(jnp.isnan(score), jnp.inf, score)

    def _fresh(self, family: str, dice: Dice) -> Array:
        """Draw new codes [S, T, K] from the `family`.

        The predictions, if there are any, equal the requests, or are their opposite, or are drawn separately from the
        family "turns".
        """
        true = proposals.drawn(family, dice, self.space)
        if self.prediction_error is None:
            return true[None]
        related = jnp.where(dice.chance(0.5), true, 1 - true)
        return jnp.stack([true, jnp.where(dice.chance(0.5), related, proposals.drawn("turns", dice, self.space))])

    def _chased(self, codes: Array, is_chased: Array, dice: Dice) -> Array:
        """Replace the requests of `codes` in the rounds where `is_chased` [T] is true.

        The learner is run on the sequence, and each new request is chosen to be costly where the learner then stands.
        """
        space = self.space
        is_broad = dice.chance(0.25)
        _, context = self.decoded(codes)

        def turn(state: State, row: tuple[Array, Array, Array, Any]) -> tuple[State, Array]:
            planned, is_chased, size, context = row
            state = state if context is None else self.learner.read_context(state, context)
            code = jnp.where(is_chased, size * space.chase(self.learner, state, is_broad=is_broad), planned)
            state, _ = advance(self.learner, state, row_at(space.requests(code[None]), 0), context=None)
            return state, code

        first = begin(self.learner, space.problem, space.problem._width((space.width,))).carry.state
        _, true = each_round(turn, first, (codes[0], is_chased, proposals.sizes(dice, space), context))
        return codes.at[0].set(true)

    def _drawn(self, family: str, dice: Dice, *, codes: Array, chance_of_a_start: Array) -> tuple[Array, Array]:
        """Replace a stretch of `codes`, or all of them, by a draw from the `family`.

        Also return whether most of the rounds were replaced, in which case the result counts as a new start.
        """
        is_all_new = dice.chance(chance_of_a_start)
        first, is_in = dice.stretch()
        is_a_start = is_all_new | (as_float(is_in).mean() > 0.5)
        fresh = self._fresh(family, dice)
        if family == "chase":
            lead_up = jnp.where(dice.chance(0.5), 0, dice.below(dice.rounds))
            is_chased = jnp.where(is_all_new, dice.times >= lead_up, is_in)
            return self._chased(jnp.where(is_all_new, fresh, codes), is_chased, dice), is_a_start
        in_the_stretch = jnp.where(is_in[None, :, None], jnp.roll(fresh, first, axis=1), codes)
        return jnp.where(is_all_new, fresh, in_the_stretch), is_a_start

    def _step(self, held: Candidate, luck: _Luck, speciality: Array) -> Candidate:
        """Take one step of the search: return the best of `held` and some new proposals.

        If `speciality` is at least 0, it is the index of the only family that may give a new start.
        """
        draw = partial(self._drawn, codes=held.codes, chance_of_a_start=luck.chance_of_a_start)
        draws, are_starts = _one_of_each(DRAWS, draw, luck.of_draws, luck.of_rounds)
        edits = _one_of_each(EDITS, lambda edit, dice: edit(dice, held.codes), luck.of_edits, luck.of_rounds)
        codes = jnp.concatenate([draws, edits])
        origins = jnp.append(jnp.where(are_starts, _ORIGINS_OF_DRAWS, held.origin), jnp.full(len(EDITS), held.origin))
        is_foreign = are_starts & (speciality >= 0) & (speciality != _ORIGINS_OF_DRAWS)
        is_barred = jnp.append(is_foreign, jnp.full(len(EDITS), held.score == -jnp.inf))
        scores = jnp.where(is_barred, -jnp.inf, jax.vmap(self._score_of)(codes))
        best = row_at(Candidate(codes, scores, origins), scores.argmax())
        return either(best.score >= held.score, best, held)

    def _climbed(self, held: Candidate, *, steps: int, segments: int) -> Candidate:
        """The best candidate that projected Adam visits, starting from `held`.

        The rounds are split into `segments` segments, and the codes of all rounds in a segment move by the same amount.
        """
        segment_of_round = np.arange(self.space.rounds) * segments // self.space.rounds

        def by_segment(gradient: Array) -> Array:
            return jax.ops.segment_sum(jnp.nan_to_num(gradient, posinf=0, neginf=0), segment_of_round, segments)

        try:
            best = minimise(
                lambda codes: -self._score_of(codes),
                held.codes,
                steps=steps,
                rate=0.2,
                pool=jax.vmap(by_segment),
                move=lambda codes, change: jnp.clip(codes + change[:, segment_of_round], 0, 1),
                eps=1e-20,
            )
        except (ValueError, NotImplementedError):  # The learner runs, but has no gradient: it may have a `while_loop`.
            return held
        climbed = Candidate(best.point, -best.value, held.origin)
        return either(climbed.score > held.score, climbed, held)

    def best(self, key: Array, *, restarts: int, steps: int, segments: int) -> Candidate:
        """The best candidate of `restarts` searches.

        Half of the searches take new starts from only one family each, so that no family is eliminated early.
        """
        steps_in_a_pass = -(-steps // _PASSES)
        places = np.arange(restarts, dtype=np.int32)
        specialities = jnp.where(places % 2, places // 2 % len(FAMILIES), -1)

        def propose(held: Candidate, luck: _Luck) -> tuple[Candidate, None]:
            axes = _Luck(0, 0, None, None)  # type: ignore[arg-type]
            return jax.vmap(self._step, in_axes=(0, axes, 0))(held, luck, specialities), None

        def one_pass(held: Candidate, row: tuple[Array, Array]) -> tuple[Candidate, None]:
            key, chances_of_a_start = row
            shares_key, rounds_key = jax.random.split(key)
            shape = (steps_in_a_pass, restarts, len(DRAWS) + len(EDITS), SHARES_IN_A_PROPOSAL)
            of_draws, of_edits = jnp.split(jax.random.uniform(shares_key, shape), [len(DRAWS)], axis=2)
            of_rounds = jax.random.uniform(rounds_key, (steps_in_a_pass, self.space.rounds))
            held, _ = lax.scan(propose, held, _Luck(of_draws, of_edits, of_rounds, chances_of_a_start))
            if self.space.has_gradient:
                climb = partial(self._climbed, steps=steps_in_a_pass, segments=min(segments, self.space.rounds))
                held = jax.vmap(climb)(held)
            return row_at(held, jnp.argsort(-held.score)[places // 4]), None  # The best quarter goes on, fourfold.

        num_sequences = 1 if self.prediction_error is None else 2
        nothing = Candidate(
            codes=jnp.zeros((restarts, num_sequences, self.space.rounds, self.space.width)),
            score=jnp.full(restarts, as_float(-jnp.inf)),
            origin=jnp.zeros(restarts, jnp.int32),
        )
        chances_of_a_start = np.where(np.arange(_PASSES * steps_in_a_pass) <= steps // 5, 1, 0.1).reshape(_PASSES, -1)
        held, _ = lax.scan(one_pass, nothing, (jax.random.split(key, _PASSES), as_float(chances_of_a_start)))
        return row_at(held, 0)
