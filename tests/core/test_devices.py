import json
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bob_jax
from bob_jax import experts, kserver, mts, paging
from bob_jax.core.runner import _chunk
from bob_jax.kserver.follower import _follow
from bob_jax.kserver.space import drive_chunk
from bob_jax.paging.follower import Follower, follow_chunk
from bob_jax.paging.policy import Shape, serve_chunk
from bob_jax.paging.weights import WeightsState, serve_weights
from tests.sequences import random_metric


def test_devices_and_processes_agree_with_one_device(pytestconfig):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.core.sweep_worker", *arguments],
            cwd=pytestconfig.rootpath,
            env=direct | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for arguments in (["1"], ["3"], ["2", port, "0"], ["2", port, "1"])
    ]
    try:
        results = [json.loads(worker.communicate(timeout=200)[0].splitlines()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [count for count, _ in results] == [1, 3, 4, 4]
    assert len(set(results[0][1])) == 7
    assert all(totals == results[0][1] for _, totals in results)


@pytest.mark.parametrize("width", [None, 1, 2])
def test_a_sweep_is_a_vmap(width):
    assert bob_jax.sweep(jnp.sum, np.arange(10.0).reshape(5, 2), width=width).tolist() == [1, 5, 9, 13, 17]


def test_a_sweep_refuses_batches_of_different_sizes():
    with pytest.raises(bob_jax.InputError, match="common"):
        bob_jax.sweep(jnp.add, np.zeros(2), np.zeros(3))


def _programs():
    key, metric, losses = jax.random.key(0), random_metric(0, 4), jnp.zeros((8, 4))
    pages, one, shape = jnp.zeros(8, jnp.int32), jnp.int32(1), Shape(256, 16)
    for learner, cost in [
        (experts.bob(1.0), 1.0),
        (experts.paper(4, 1.0, 8), 1.0),
        (mts.bob(metric), metric),
        (mts.tree_descent(metric, key), metric),
    ]:
        path = bob_jax.Sampled(learner, key)
        yield (
            lambda x, path=path, cost=cost: _chunk(path, bob_jax.start(path, 4, cost), x, 8, cost, "cost").total,
            losses,
        )
    for policy in (paging.LRU(), paging.S3FIFO(), paging.DecayedCount(1.0), paging.PerturbedLeader(64, 2, key)):
        yield lambda x, policy=policy: serve_chunk(policy.init(shape), policy, x, x, one, one, one)[1], pages
    guard = bob_jax.combiners.Guard(4.0)
    yield (
        lambda x: follow_chunk(
            Follower(shape, 2, guard)._state, guard, jnp.zeros((2, 24), "int32"), x, x, one, one, one
        )[1],
        pages,
    )
    state = WeightsState(pages, pages > 0, pages[:2], pages[:2])
    yield lambda x: serve_weights(state, paging.MultiplicativeWeights(key, 8), 0.1, x, one, one, one)[1], pages
    policy, servers, distances = kserver.WorkFunction(), pages[:2], jnp.asarray(metric)
    work = policy.init(kserver.Space(metric, 2))
    yield lambda x: drive_chunk(kserver.WorkFunction.choose, policy, (work, servers), distances, one, x)[1], pages
    yield lambda x: drive_chunk(_follow, None, ((), servers), distances, one, x, jnp.zeros((8, 2), "int32"))[1], pages


def test_the_main_programs_lower_for_cuda_in_float32_without_callbacks():
    texts = [jax.export.export(jax.jit(program), platforms=["cuda"])(x).mlir_module() for program, x in _programs()]
    assert len(texts) == 12
    for text in texts:
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*callback|f64>|stablehlo\.(outfeed|send)", text)
