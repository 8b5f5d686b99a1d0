"""The forms that a GPU gets give the CPU's answers.

Every platform but the CPU gets the same forms. So each is lowered for an unknown platform, and run on this device.
CUDA's own lowering has operations that a CPU cannot compile.
"""

import jax
import numpy as np
import pytest
from jax import export
from scipy.optimize import linear_sum_assignment

import bob_jax
from bob_jax import experts, kserver, paging
from bob_jax._xla.assignment import MOST_ROWS_TRIED, cheapest_assignment
from tests.sequences import random_metric

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
KEY = jax.random.key(0)


def as_on_a_gpu(function, batch):
    """`vmap(function)(batch)` by the forms for a GPU, and the text of that program."""
    anywhere = [export.DisabledSafetyCheck.platform()]
    exported = export.export(jax.jit(jax.vmap(function)), platforms=["other"], disabled_checks=anywhere)(batch)
    return jax.jit(exported.call)(batch), exported.mlir_module()


@pytest.mark.parametrize("size", range(1, MOST_ROWS_TRIED + 1))
def test_a_small_assignment_has_no_loop_and_is_as_cheap_as_scipys(size):
    with_ties = RANDOM.integers(4, size=(3000, size, size))
    costs = np.float32(with_ties * RANDOM.choice([1, 0.1, 0.37], size=(3000, 1, 1)))
    columns, program = as_on_a_gpu(cheapest_assignment, costs)
    assert "stablehlo.while" not in program
    np.testing.assert_array_equal(columns, jax.jit(jax.vmap(cheapest_assignment))(costs))
    assert (np.sort(columns) == np.arange(size)).all()
    least = [each[linear_sum_assignment(each)].sum() for each in costs]
    np.testing.assert_allclose(np.take_along_axis(costs, np.asarray(columns)[..., None], 2).sum((1, 2)), least, 1e-6)


def test_the_unrolled_loop_plays_every_round():
    def costs(losses):
        return bob_jax.run(experts.Hedge(1.0), losses, 1.0).records

    tables = RANDOM.random((3, 11, 2), np.float32)  # Three rounds are left over.
    found, program = as_on_a_gpu(costs, tables)
    np.testing.assert_allclose(found, [costs(losses) for losses in tables], rtol=1e-5)
    assert "tensor<2x4x3x2xf32>" in program  # turns, rounds in a turn, streams, options


CACHES = {"lru": lambda key: paging.LRU(), "marking": paging.Marking, "bob": paging.bob}


@pytest.mark.parametrize("name", CACHES)
def test_caches_that_run_together_evict_as_they_do_in_turn(name):
    def outcomes(trace):
        return bob_jax.run(CACHES[name](KEY), trace, paging.Paging(4, 12), record="decision").records

    traces = np.int32([RANDOM.zipf(1.3, 150) % 12, np.arange(150) % 5, RANDOM.integers(12, size=150)])
    found, _ = as_on_a_gpu(outcomes, traces)
    assert (np.asarray(found) >= 0).sum(1).min() > 10  # evictions
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(outcomes))(traces))


def test_servers_that_run_together_move_as_they_do_in_turn():
    def costs(requests):
        return bob_jax.run(kserver.bob(KEY), requests, kserver.Space(random_metric(0, 6), 3)).records

    requests = np.int32([RANDOM.integers(6, size=60), np.arange(60) % 4])
    found, _ = as_on_a_gpu(costs, requests)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(costs))(requests), rtol=1e-6)
