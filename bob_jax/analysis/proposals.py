"""What the adversary tries without a gradient: sequences from a few families, and edits of the sequence that it has.

A sequence is an array of codes [T, K], as `search_spaces.py` defines them. Every choice here is drawn at random.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.analysis.search_spaces import SearchSpace
from bob_jax.core.numerics import as_float

SHARES_IN_A_PROPOSAL = 48


class Dice:
    """The random choices of one proposal. Each takes the next of the `shares`, which are uniform between 0 and 1."""

    def __init__(self, shares: Array, shares_of_rounds: Array) -> None:
        self._shares = (shares[place] for place in range(SHARES_IN_A_PROPOSAL))
        self._shares_of_rounds = shares_of_rounds
        self.rounds = len(shares_of_rounds)
        self.times = jnp.arange(self.rounds, dtype=jnp.int32)

    def share(self) -> Array:
        return next(self._shares)

    def chance(self, probability: float | Array) -> Array:
        return self.share() < probability

    def below(self, count: int) -> Array:
        return jnp.int32(self.share() * count)

    def of_any_scale(self, most: float) -> Array:
        """A whole number from 1 to `most`, drawn so that its logarithm is about uniform."""
        return jnp.int32(jnp.exp(self.share() * math.log(max(most, 1) + 1)))

    def for_each_round(self) -> Array:
        """A random share for each round [T]."""
        return jnp.roll(self._shares_of_rounds, self.below(self.rounds))

    def stretch(self) -> tuple[Array, Array]:
        """The first round of a stretch, and whether each round [T] is in it."""
        first = jnp.maximum(self.below(self.rounds + self.rounds // 16) - self.rounds // 16, 0)
        return first, (self.times >= first) & (self.times < first + self.of_any_scale(2 * self.rounds))


# A family gives a *part* [T] for each round: 0 for the first of its symbols, 1 for the second, and so on.


def _steady(dice: Dice, num_symbols: int) -> Array:
    return jnp.zeros_like(dice.times)


def _turns(dice: Dice, num_symbols: int) -> Array:
    """Two symbols or all of them take turns, which may be unequal. The first turn may be half as long."""
    first = dice.of_any_scale(dice.rounds / 2)
    second = jnp.where(dice.chance(0.6), first, dice.of_any_scale(dice.rounds / 2))
    cycle, place = jnp.divmod(dice.times + jnp.where(dice.chance(0.5), first // 2, 0), first + second)
    return (2 * cycle + jnp.int32(place >= first)) % jnp.where(dice.chance(0.5), 2, num_symbols)


def _three_phases(dice: Dice, num_symbols: int) -> Array:
    """The first symbol is repeated, then the second, and then the two alternate in short turns."""
    lead = dice.below(dice.rounds)
    since_then = dice.times - lead - dice.of_any_scale(dice.rounds / 2)
    in_turns = since_then // dice.of_any_scale(math.sqrt(dice.rounds)) % 2
    return jnp.where(dice.times < lead, 0, jnp.where(since_then < 0, 1, in_turns))


def _coins(dice: Dice, num_symbols: int) -> Array:
    """A biased coin favours the first symbol, and later the second."""
    is_late = as_float(dice.times) >= dice.rounds * (1 - 2 ** -(1 + 5 * dice.share()))
    return jnp.int32(dice.for_each_round() < jnp.where(is_late, 0.5 + dice.share() ** 2 / 2, 0.5 * dice.share()))


def _blocks(dice: Dice, num_symbols: int) -> Array:
    """Each block of rounds has a random symbol."""
    return jnp.int32(dice.for_each_round()[dice.times // dice.of_any_scale(dice.rounds / 2)] * num_symbols)


FAMILIES: dict[str, Callable[[Dice, int], Array]] = {
    "steady": _steady,
    "turns": _turns,
    "three phases": _three_phases,
    "coins": _coins,
    "blocks": _blocks,
    "chase": _three_phases,  # This is what comes before the chase.
}


def sizes(dice: Dice, space: SearchSpace) -> Array:
    """A random factor [T, 1] for the codes: 1, a small number, or the longest move divided by a whole number.

    The factor of the first round may be halved, which puts a learner half a step behind.
    """
    of_a_move = as_float(space.problem.diameter) / space.problem.max_loss / as_float(dice.of_any_scale(64))
    small = jnp.where(dice.chance(0.5), 2 ** (-7 * dice.share()), jnp.minimum(of_a_move, 1))
    size = jnp.where(dice.chance(0.6), 1, small)
    return jnp.where((dice.times == 0) & dice.chance(0.5), size / 2, size)[:, None]


def drawn(family: str, dice: Dice, space: SearchSpace) -> Array:
    """Draw a sequence of codes [T, K] from the `family`.

    Symbol 0 is used more often than the others, since option 0 is so often the baseline.
    """
    count = space.num_symbols
    parts = FAMILIES[family](dice, count)
    first = jnp.where(dice.chance(0.5), 0, dice.below(count))
    symbols = (first + (parts - dice.below(2)) * (1 + dice.below(count - 1))) % count
    codes = space.codes(symbols)
    return sizes(dice, space) * jnp.where(dice.chance(0.25), 1 - codes, codes)


# An edit changes sequences [S, T, K]: the requests, and perhaps their predictions.


def _shifted(dice: Dice, codes: Array) -> Array:
    """Repeat or delete some rounds, and shift the later rounds to fit. So one phase grows or shrinks."""
    distance = dice.of_any_scale(dice.rounds / 4) * jnp.where(dice.chance(0.5), 1, -1)
    source = jnp.where(dice.times < dice.below(dice.rounds), dice.times, dice.times + distance)
    return codes[:, jnp.maximum(jnp.where(source < dice.rounds, source, dice.times), 0)]


def _repeated(dice: Dice, codes: Array) -> Array:
    """Fill a random stretch with repeats of its own first rounds, or of its last rounds."""
    first, is_in = dice.stretch()
    period = dice.of_any_scale(dice.rounds / 2)
    model = jnp.where(dice.chance(0.5), first, jnp.maximum(first + is_in.sum(dtype=jnp.int32) - period, 0))
    return codes[:, jnp.where(is_in, jnp.minimum(model + (dice.times - model) % period, dice.rounds - 1), dice.times)]


def _blended(dice: Dice, codes: Array) -> Array:
    """In a stretch, one number of each code, or all of them, move toward 0 or 1."""
    _, is_in = dice.stretch()
    num_sequences, _, width = codes.shape
    columns = (jnp.arange(width, dtype=jnp.int32) == dice.below(width)) | dice.chance(0.3)
    sequences = (jnp.arange(num_sequences, dtype=jnp.int32) == dice.below(num_sequences)) | dice.chance(0.3)
    change = jnp.minimum(2 ** (2 - 7 * dice.share()), 1) * (as_float(dice.chance(0.5)) - codes)
    return jnp.where(sequences[:, None, None] & is_in[None, :, None] & columns[None, None, :], codes + change, codes)


def _exchanged(dice: Dice, codes: Array) -> Array:
    """In a random stretch, rotate the entries of each code. If a code is a single number c, replace it by 1 − c."""
    _, is_in = dice.stretch()
    width = codes.shape[-1]
    other = 1 - codes if width == 1 else jnp.roll(codes, 1 + dice.below(width - 1), axis=-1)
    return jnp.where(is_in[None, :, None], other, codes)


EDITS = (_shifted, _shifted, _shifted, _repeated, _repeated, _blended, _blended, _exchanged)
"""The edits that each step of a search tries."""

DRAWS = ("steady", "turns", "three phases", "three phases", "coins", "blocks", "chase", "chase")
"""The families from which each step draws."""

ORIGINS = np.array(list(FAMILIES))
