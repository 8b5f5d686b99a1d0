"""Choosing hyper-parameters by gradient, with optax."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax.analysis import bounds
from bob_jax.analysis.adam import minimise
from bob_jax.core.learner import Learner, Number
from bob_jax.core.numerics import as_float
from bob_jax.core.runner import run
from bob_jax.core.validate import check_amount, check_count, is_traced
from bob_jax.errors import InputError
from bob_jax.experts.optimum import as_losses

_LEAST_CURVATURE = 1e-6


class GateSetting(NamedTuple):
    timescale: Array
    leak: Array
    base_regret: Array  # proved, on every prefix
    other_regret: Array  # proved, on every interval of the given length


def tune_gate(horizon: Number, switch_cost: Number, base_weight: Number, length: Number | None = None) -> GateSetting:
    """Find the timescale τ and the leak Z of a `combiners.Gate` that best trade its two bounds, by gradient.

    It minimises `base_weight` × the bound to expert 0 + the bound to expert 1 on `length` rounds. `vmap` over
    `base_weight` traces the frontier. The timescale is a whole number, so a gradient holds it fixed.

    Args:
        horizon: T, the number of rounds in the run.
        switch_cost: D, for losses in [0, 1].
        base_weight: How much more regret to expert 0 matters than regret to expert 1.
        length: The length of the intervals on which expert 1 is to be matched; by default T.

    Returns:
        The `timescale` and the `leak`, with the `base_regret` that they prove on every prefix and the `other_regret` on
        every interval of that length.

    Example:
        >>> found = tune_gate(10_000, 1.0, base_weight=100.0)
        >>> round(float(found.base_regret), 1), round(float(found.other_regret), -2)
        (1.3, 2400.0)
    """
    check_amount("horizon", horizon)
    check_amount("switch_cost", switch_cost)
    check_amount("base_weight", base_weight)
    span = as_float(horizon if length is None else length)
    if not is_traced(span) and not (np.asarray(span) >= 1).all():
        raise InputError(f"the length, which is by default the horizon, must be at least 1, not {span}")

    def setting(timescale: Array, log_log: Array, pieces: Array) -> GateSetting:
        leak = jnp.exp(-1 - jnp.exp(log_log))  # at most 1/e
        other = pieces * bounds.gate_other(timescale, leak, switch_cost)
        return GateSetting(timescale, leak, bounds.gate_prefix(horizon, leak, switch_cost), other)

    def weighed(found: GateSetting) -> Array:
        return jnp.log(base_weight * found.base_regret + found.other_regret)

    def objective(point: Array) -> Array:
        log_timescale, log_log = point
        timescale = jnp.exp(log_timescale)
        return weighed(setting(timescale, log_log, pieces=jnp.maximum(span / timescale, 1)))

    first = jnp.stack([jnp.log(span) / 2, as_float(1.0)])
    log_timescale, log_log = lax.stop_gradient(minimise(objective, first, steps=500, rate=0.1, b2=0.9).point)
    pieces = jnp.maximum(jnp.round(span / jnp.exp(log_timescale)), 1)  # an interval takes a whole number of timescales
    timescale = jnp.ceil(span / pieces)
    slope = jax.grad(lambda log_log: weighed(setting(timescale, log_log, pieces)))

    def newton_step(log_log: Array, _: None) -> tuple[Array, None]:
        """Take a Newton step toward the minimum.

        Differentiating through Adam's steps gives no useful gradient. Newton's steps end on the minimum itself, so
        their result has the gradient of the minimum.
        """
        rise, curvature = jax.value_and_grad(slope)(log_log)
        return log_log - jnp.clip(rise / jnp.maximum(curvature, _LEAST_CURVATURE), -0.1, 0.1), None

    log_log, _ = lax.scan(newton_step, log_log, length=4)
    return setting(timescale, log_log, pieces)


class Fit(NamedTuple):
    parameters: dict[str, float]
    train_cost: float  # on the earlier rows, which chose the parameters
    test_cost: float  # on the later rows, which did not
    test_cost_before: float  # of the first guess


def fit(
    make_learner: Callable[..., Learner],
    guess: dict[str, float],
    table: ArrayLike,
    switch_cost: float,
    *,
    train_fraction: float = 0.5,
    steps: int = 60,
) -> Fit:
    """Fit a learner's hyper-parameters by gradient to the first rows of a table, and judge them on the rest.

    The learner sees losses scaled to [0, 1] by the range of the training rows. Later losses outside that range are
    clipped for the learner, but count in full in the reported costs. The costs are counted on the host, so this does
    not work under `jit`, `vmap` or `grad`.

    Args:
        make_learner: Builds a learner from keyword arguments. Its cost must have a gradient in them.
        guess: The first value of each of those arguments, above 0.
        table: Losses [T, N], in any units.
        switch_cost: The cost of a switch, in the table's units.
        train_fraction: The share of the rows to fit on.
        steps: The number of steps of Adam.

    Returns:
        The fitted `parameters`, their `train_cost` and `test_cost`, and the guess's `test_cost_before`. Costs are in
        the table's units.

    Example:
        >>> from bob_jax import experts
        >>> found = fit(experts.Hedge, {"rate": 0.01}, np.tile([9.0, 1.0], (40, 1)), 1.0, steps=20)
        >>> found.parameters["rate"] > 0.01, found.test_cost < found.test_cost_before
        (True, True)
    """
    values = as_losses(table)
    check_amount("switch_cost", switch_cost)
    check_count("steps", steps)
    split = int(train_fraction * len(values))
    if not 0 < split < len(values):
        raise InputError(f"train_fraction {train_fraction} of {len(values)} rows leaves none to fit on or to judge by")
    if not all(0 < value < np.inf for value in guess.values()):
        raise InputError(f"each guess must be finite and above 0: {guess}")
    width = np.ptp(values[:split]) or 1.0
    losses = as_float(np.clip((values - values[:split].min()) / width, 0, 1))
    cost = switch_cost / width

    def learner(point: dict[str, Array]) -> Learner:
        return make_learner(**jax.tree.map(jnp.exp, point))

    def costs(point: dict[str, Array]) -> np.ndarray:
        records = run(learner(point), losses, cost, record=("decision", "move")).records
        return (np.asarray(records["decision"]) * values).sum(1) + width * np.asarray(records["move"], float)

    first = {name: jnp.log(as_float(value)) for name, value in guess.items()}

    def training_cost(point: dict[str, Array]) -> Array:
        return run(learner(point), losses[:split], cost, record=(), checkpoint=True).total

    point = minimise(training_cost, first, steps=steps, rate=0.5, b2=0.9).point
    fitted = costs(point)
    return Fit(
        parameters={name: float(jnp.exp(value)) for name, value in point.items()},
        train_cost=float(fitted[:split].sum()),
        test_cost=float(fitted[split:].sum()),
        test_cost_before=float(costs(first)[split:].sum()),
    )
