"""A gradient adversary: it looks for the losses on which a learner comes closest to a bound, or passes it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from bob_jax.analysis.intervals import default_lengths
from bob_jax.core.learner import Learner, Number
from bob_jax.core.numerics import real
from bob_jax.core.runner import run
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError


class Attack(NamedTuple):
    losses: np.ndarray  # [T, N]
    start: int  # of the worst interval, from 0
    length: int
    regret: float
    bound: float
    ratio: float  # regret / bound; above 1, the bound is broken


def _openings(key: Array, restarts: int, segments: int, num_options: int) -> Array:
    """Losses of 0 or 1 that hold for 1, 2, 4, ... segments. A shut gate has no gradient, so some must be long."""
    holds = segments >> (np.arange(restarts) % segments.bit_length())
    draws = real(jax.random.bernoulli(key, shape=(restarts, segments, num_options)))
    return draws[np.arange(restarts)[:, None], np.arange(segments) // holds[:, None]]


def attack(
    learner: Learner,
    switch_cost: Number,
    shape: tuple[int, int],
    bound: Number | Callable[[Array], Array],
    key: Array,
    *,
    against: Learner | None = None,
    prefixes: bool = False,
    lengths: Sequence[int] | None = None,
    restarts: int = 32,
    steps: int = 100,
    segments: int = 256,
) -> Attack:
    """Maximise regret / `bound(length)` over losses of `shape` (rounds, options) in [0, 1], by projected Adam.

    Regret is to the learner `against`, or to the best option of each interval. It is taken on every prefix if
    `prefixes`, and otherwise on every interval of the given `lengths` (the powers of two, and T). The losses are
    constant within each of `segments` pieces. The restarts run under `vmap`. A learner that picks options has no
    gradient through its choices; the search then follows the losses that it pays.
    """
    rounds, num_options = shape
    for name, count in {
        "rounds": rounds,
        "options": num_options,
        "restarts": restarts,
        "steps": steps,
        "segments": segments,
    }.items():
        check_count(name, count)
    segments = min(segments, rounds)
    sizes = np.arange(1, rounds + 1) if prefixes else np.array(default_lengths(rounds) if lengths is None else lengths)
    allowed = jax.vmap(lambda size: real(bound(size) if callable(bound) else bound))(real(sizes))
    if not (sizes.min() >= 1 and sizes.max() <= rounds and (allowed > 0).all()):
        raise InputError(f"each length must be between 1 and {rounds}, and its bound above 0")
    counts = np.ones_like(sizes) if prefixes else rounds - sizes + 1
    starts, kinds = np.concatenate([np.arange(count) for count in counts]), np.repeat(np.arange(len(sizes)), counts)
    piece = np.arange(rounds) * segments // rounds

    def paid(player: Learner, losses: Array) -> tuple[Array, Array]:
        records = run(player, losses, switch_cost, record=("cost", "move"), checkpoint=rounds > 4096).records
        return records["cost"][:, None], records["move"][:, None]

    def worst(pieces: Array) -> tuple[Array, Array]:
        losses = pieces[piece]
        costs, moves = paid(learner, losses)
        rival, rival_moves = (losses, jnp.zeros_like(moves)) if against is None else paid(against, losses)
        totals = jnp.pad(jnp.cumsum(costs - rival, 0), ((1, 0), (0, 0)))
        regrets = (totals[starts + sizes[kinds]] - totals[starts] - (moves - rival_moves)[starts]).max(1)
        where = jnp.argmax(regrets / allowed[kinds])
        return regrets[where] / allowed[kinds][where], where

    def climb(pieces: Array) -> tuple[Array, Array, Array]:
        optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), eps=1e-20)

        def step(loop: tuple, _: None) -> tuple[tuple, None]:
            pieces, state, best = loop
            (ratio, where), gradient = jax.value_and_grad(worst, has_aux=True)(pieces)
            best = jax.tree.map(lambda new, old: jnp.where(ratio > best[0], new, old), (ratio, where, pieces), best)
            change, state = optimiser.update(-gradient, state)
            return (optax.projections.projection_hypercube(optax.apply_updates(pieces, change)), state, best), None

        first = pieces, optimiser.init(pieces), (real(-jnp.inf), jnp.zeros((), int), pieces)
        return lax.scan(step, first, length=steps)[0][2]

    ratios, places, found = map(np.asarray, jax.jit(jax.vmap(climb))(_openings(key, restarts, segments, num_options)))
    winner = ratios.argmax()
    ratio, kind = float(ratios[winner]), kinds[places[winner]]
    limit = float(allowed[kind])
    return Attack(found[winner][piece], int(starts[places[winner]]), int(sizes[kind]), ratio * limit, limit, ratio)
