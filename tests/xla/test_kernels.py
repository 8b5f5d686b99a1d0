"""With no XLA flag, a CPU compiles each loop as one kernel, and copies no table for a request."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bob_jax
from bob_jax import experts, paging
from bob_jax._xla.versions import SPLITS_LONG_LOOPS, faster_version
from tests.core.problems import INSTANCES, KEY

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        jax.default_backend() != "cpu" or "XLA_FLAGS" in os.environ, reason="about what XLA does on a CPU by default"
    ),
]


def computations(function, *arguments):
    """The compiled program's computations by name, and the name of the first."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    found = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    return found, re.search(r"^ENTRY %(\S+)", text, re.M)[1]


def lines_reached(found, name, stop_at=None):
    for line in found[name].splitlines():
        yield line
        for callee in () if stop_at and stop_at in line else re.findall(r"%([\w.\-]+)", line.partition(" = ")[2]):
            if callee in found:
                yield from lines_reached(found, callee, stop_at)


@pytest.mark.parametrize("name", INSTANCES)
@pytest.mark.skipif(faster_version() is not None, reason="this version is known to be slow")
def test_every_loop_of_bob_is_inside_a_kernel(name):
    problem, observations, _, make, _ = INSTANCES[name]
    found, entry = computations(lambda each: bob_jax.run(make(), each, problem).total, observations)
    outside = list(lines_reached(found, entry, stop_at="xla_cpu_small_call"))
    assert any("xla_cpu_small_call" in line for line in outside)
    assert not [line for line in outside if " while(" in line and f'"n":"{len(observations)}"' in line]


LONG_RUNS = """
import jax, numpy as np, bob_jax
bob_jax.run(bob_jax.experts.bob(1.0), np.zeros((8192, 16)), 1.0)
bob_jax.paging.simulate(bob_jax.paging.LFU(), np.arange(8), 2**14, num_pages=2**17)

from bob_jax.api.tables.sampled_paths import SampledPaths
SampledPaths([0], 1.0, np.zeros(8)).follow(np.full((8, 2), 0.5), np.zeros((8, 2)), size=8)
"""


@pytest.mark.skipif(not SPLITS_LONG_LOOPS, reason="no other version takes a kernel apart again")
def test_xla_keeps_the_kernel_of_a_loop_over_large_arrays():
    """XLA decides this after the program's text is final, and so tells of it only in its log."""
    logging = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "thunk_emitter=2"}
    without_settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", LONG_RUNS], env=without_settings | logging, capture_output=True, text=True, check=True
    )
    assert "thunk_emitter" in done.stderr
    assert "as a call thunk" not in done.stderr


def test_no_big_array_is_copied_for_a_request():
    """A copy would make the time of a request grow with the number of pages, or with the size of the cache."""
    cache = paging.bob(KEY, members=[paging.ARC(), paging.FIFO(), paging.SIEVE(), paging.Marking(KEY)])
    found, _ = computations(lambda each: paging.simulate(cache, each, 2**14, num_pages=2**17), np.zeros(8, "i"))
    bodies = {name for text in found.values() for name in re.findall(r"body=%([\w.\-]+)", text)}
    inside = "\n".join(line for name in bodies for line in lines_reached(found, name))
    assert re.search(r"s32\[\d{6,}\]\S* dynamic-update-slice", inside)
    assert not re.findall(r"\[\d{5,}\]\S* copy\(", inside)


class Awkward(bob_jax.Learner):
    """Each kind does something that a kernel cannot."""

    kind: str = bob_jax.static()

    def init(self, num_options):
        return jnp.ones(num_options)

    def update(self, state, loss):
        return {
            "sort": lambda: state + jnp.sort(loss),
            "scatter": lambda: state.at[jnp.int32(4 * loss)].add(1),
            "one write": lambda: state.at[jnp.argmin(loss)].add(1),  # a scatter under `vmap`
            "matrices": lambda: state + (jnp.outer(loss, state) @ jnp.outer(loss, loss) / state.sum())[0],
            "large sum": lambda: state + jnp.sin(loss[0] * jnp.arange(5000.0)).sum() ** 2 * loss,
            "nothing": lambda: state,  # which leaves arguments unread
        }[self.kind]()

    def decide(self, state, num_options):
        return state / state.sum()


@pytest.mark.parametrize("kind", ["sort", "scatter", "one write", "matrices", "large sum", "nothing"])
def test_what_fits_no_kernel_still_runs_under_every_transformation(kind):
    losses = INSTANCES["experts"].observations[:20]

    def total(losses):
        return bob_jax.run(Awkward(kind), losses, 1.0).total

    def stepped(losses):
        def turn(carry, loss):
            return bob_jax.step(Awkward(kind), carry, loss, 1.0)[0], None

        return jax.lax.scan(turn, bob_jax.start(Awkward(kind), 5, 1.0), losses)[0].total.value

    assert jax.jit(lambda: total(losses))() == pytest.approx(stepped(losses).item(), rel=1e-5)
    assert jax.vmap(total)(np.stack([losses] * 2))[1] == pytest.approx(stepped(losses).item(), rel=1e-5)
    np.testing.assert_allclose(jax.grad(total)(losses), jax.grad(stepped)(losses), rtol=1e-3, atol=1e-4)


def test_a_batch_of_a_size_that_is_not_known_yet():
    losses = INSTANCES["experts"].observations[:20]
    totals = jax.jit(jax.vmap(lambda rate: bob_jax.run(experts.Hedge(rate), losses, 1.0).total))
    exported = jax.export.export(totals)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), jnp.float32))
    np.testing.assert_allclose(exported.call(np.float32([1, 2])), totals(np.float32([1, 2])), rtol=1e-5)


def test_a_batch_too_large_for_a_kernel():
    losses = np.random.default_rng(0).random((64, 30, 128), np.float32)
    totals = jax.vmap(lambda each: bob_jax.run(experts.bob(1.0), each, 1.0).total)(losses)
    assert totals[5] == pytest.approx(bob_jax.run(experts.bob(1.0), losses[5], 1.0).total.item(), rel=1e-5)
