"""The values of bounds that the docs quote. If one of these fails, change the page that it names."""

import numpy as np
import pytest

from bob_jax import analysis, lists
from bob_jax._xla.versions import enable_x64
from bob_jax.analysis import bounds

pytestmark = pytest.mark.slow


def test_guarantees_md_where_the_bound_for_paging_begins_to_say_something():
    shorter, longer = (float(bounds.paging_interval(length, 100, 1e7, 200.0)) / length for length in (1e5, 1.1e5))
    assert longer < 1 < shorter


@pytest.mark.parametrize(("options", "tight", "bob"), [(10, 298, 519), (1000, 397, 602)])
def test_tight_md_the_table_of_proved_regrets(options, tight, bob):
    size = {"length": 1024, "num_options": options, "switch_cost": 1.0, "horizon": 1024, "budget": 10.0}
    assert round(float(bounds.tight_interval(**size, fixed_baseline=False))) == tight
    assert round(float(bounds.bob_interval(**size))) == bob


@pytest.mark.parametrize(("other", "before", "after"), [("tuned_interval", 5e6, 1e7), ("bob_interval", 1e7, 1.5e7)])
def test_tight_md_where_another_bound_becomes_smaller(other, before, after):
    def quotient(rounds):
        return getattr(bounds, other)(rounds, 10, 1.0, rounds) / bounds.tight_interval(rounds, 10, 1.0, rounds)

    assert quotient(after) < 1 < quotient(before)


@pytest.mark.parametrize(("cost", "paper", "bob"), [(1, 406, 15), (16, 899, 25), (256, 2782, 27), (4096, 10_339, 28)])
def test_questions_md_the_growth_in_the_switching_cost(cost, paper, bob):
    rounds = 2.0**24
    unit = np.sqrt((cost + 1) * rounds)
    with enable_x64():
        assert round(float(bounds.member_interval(rounds, 10, cost, rounds, cost + 1)) / unit) == paper
        assert round(float(bounds.bob_interval(rounds, 10, cost, rounds)) / unit) == bob


def test_lists_md_the_bound_for_a_hundred_items():
    assert round(float(lists.bob_interval(10**6, lists.ListUpdate(100), horizon=10**6)) / 1e6) == 28


@pytest.mark.parametrize(("cost", "error"), [(4.0, 0.005), (16.0, 0.023)])
def test_limits_md_the_error_of_the_closed_form(cost, error):
    for budget in (1.0, 5 * (cost + 1)):
        exact = float(analysis.least_regret(1024, cost, budget))
        assert float(analysis.approximate_least_regret(1024, cost, budget)) == pytest.approx(exact, rel=error)
