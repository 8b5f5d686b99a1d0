"""The advice that `bob` takes from predictions."""

import jax
import numpy as np
import pytest

import bob_jax
from bob_jax import environments, experts
from bob_jax.errors import InputError
from bob_jax.experts.planner import Skill

pytestmark = pytest.mark.slow

ROUNDS, OPTIONS, WINDOW = 6000, 4, 16


def with_windows(losses, predicted):
    ahead = np.minimum(np.arange(ROUNDS)[:, None] + np.arange(WINDOW), ROUNDS - 1)
    return losses, {"predictions": predicted[ahead]}


def test_with_perfect_predictions_of_rare_outages_bob_pays_less_than_one_switch_above_a_planner():
    """This is of the mean. experiments/outages.py shows that a rare table costs far more."""

    def outages(key):
        losses = environments.Outages(ROUNDS, OPTIONS, rate=0.002, length=20.0)(key)
        return with_windows(losses, losses)

    algorithms = {"bob": experts.bob(4.0, predictions=True), "planner": experts.Planner(4.0, 32, 32, 1)}
    costs = bob_jax.experiment(algorithms, {"outages": outages}, problem=4.0, seeds=32).groupby("algorithm").cost.mean()
    assert costs["bob"] < costs["planner"] + 4


@pytest.mark.parametrize(
    ("noise", "signal", "trusted", "accurate"), [(0.0, 1, True, True), (1.0, 1, True, False), (1.0, 0, False, False)]
)
def test_skill_tells_exact_predictions_from_noisy_and_from_useless_ones(noise, signal, trusted, accurate):
    losses, errors = np.random.default_rng(0).random((2, 500, OPTIONS), np.float32)
    rows = (signal * losses + noise * errors, losses)
    skill, _ = jax.lax.scan(lambda skill, row: (skill.after(*row), None), Skill.unknown(OPTIONS), rows)
    assert (skill.trusted, skill.accurate) == (trusted, accurate)


@pytest.mark.parametrize("switch_cost", [1.0, 1 - np.eye(2)])
def test_the_five_default_planners_are_refused_where_one_learner_is_needed(switch_cost):
    losses = np.eye(2)
    with pytest.raises(InputError, match=r"Planner chooses 5 options.*one number"):
        bob_jax.run(experts.Planner(switch_cost), losses, switch_cost, context={"predictions": losses[:, None]})
