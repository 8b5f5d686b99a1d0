"""Count what one round of a batch of runs launches on a GPU, and estimate from how many streams a GPU pays.

No GPU is needed: XLA compiles for a description of one. Its CUDA plugin must be installed, which the `cuda` extra does.
"""

import argparse
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import bob_jax
from bob_jax import blend, experts, kserver, paging

STREAMS = 256
ROUNDS = 1024
KERNEL_SECONDS = 5e-6
WAIT_SECONDS = 20e-6
"""Both are assumed, not measured."""

A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 42298834944 memory_bandwidth: 1555200000000
}
"""

LAUNCH_NOTHING = {"add-dependency", "after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}


class Launches(NamedTuple):
    kernels: float
    waits: float  # for the host, which must read a value to know what comes next


def launches(program: str, header: str = "ENTRY") -> Launches:
    """Those of one call of the computation with this `header`, in the text of a compiled `program`.

    A loop of unknown length counts as one turn and one wait, and a branch as one wait. So these give lower bounds.
    """
    (body,) = re.findall(rf"^{re.escape(header)} [^\n]*\n(.*?)^\}}", program, re.MULTILINE | re.DOTALL)
    kernels = 0.0
    waits = 0.0
    for operation, attributes in re.findall(r" = .*? ([a-z][a-z-]*)\((.*)", body):
        if operation in ("while", "call"):
            (callee,) = re.findall(r"(?:body|to_apply)=(%[\w.-]+)", attributes)
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)
            turns = int(known[1]) if known else 1
            inner = launches(program, callee)
            kernels += turns * inner.kernels
            waits += turns * inner.waits
            if operation == "while" and not known:
                waits += 1
        elif operation == "conditional":
            waits += 1
        elif operation not in LAUNCH_NOTHING:
            kernels += 1
    return Launches(kernels, waits)


class Case(NamedTuple):
    total: Callable[[jax.Array], jax.Array]  # the cost of one stream
    streams: np.ndarray  # [STREAMS, ROUNDS, ...]


def cases() -> dict[str, Case]:
    random = np.random.default_rng(0)
    key = jax.random.key(0)
    tables = random.random((STREAMS, ROUNDS, 16), np.float32)
    pages = np.int32(random.zipf(1.2, (STREAMS, ROUNDS)) % 1024)
    points = random.integers(12, size=(STREAMS, ROUNDS), dtype=np.int32)
    places = random.random((12, 2))
    distances = np.linalg.norm(places[:, None] - places[None], axis=-1)
    cache = paging.Paging(cache_size=64, num_pages=1024)
    forecasting = blend.Forecasting(num_forecasters=15)

    def case(learner, problem, streams):
        return Case(lambda stream: bob_jax.run(learner, stream, problem, record=()).total, streams)

    def blended(table):
        learner = blend.bob(forecasting, budget=5.0)
        return bob_jax.run(learner, table[:, 0], forecasting, context=table[:, 1:], record=()).total

    return {
        "experts.paper": case(experts.paper(16, switch_cost=1.0, horizon=ROUNDS), 1.0, tables),
        "experts.bob": case(experts.bob(switch_cost=1.0), 1.0, tables),
        "blend.bob": Case(blended, tables),
        "kserver.bob-3": case(kserver.bob(key), kserver.Space(distances, servers=3), points),
        "kserver.bob-4": case(kserver.bob(key), kserver.Space(distances, servers=4), points),
        "kserver.bob-5": case(kserver.bob(key), kserver.Space(distances, servers=5), points),
        "paging.LRU": case(paging.LRU(), cache, pages),
        "paging.bob": case(paging.bob(key), cache, pages),
    }


def on_a_gpu(case: Case) -> Launches:
    """For one round of all streams."""
    gpu = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]
    there = NamedSharding(Mesh(np.array([gpu]), ("device",)), PartitionSpec())
    streams = jax.ShapeDtypeStruct(case.streams.shape, case.streams.dtype, sharding=there)
    whole = launches(jax.jit(jax.vmap(case.total)).lower(streams).compile().as_text())
    return Launches(kernels=whole.kernels / ROUNDS, waits=whole.waits / ROUNDS)


def cpu_seconds(case: Case) -> float:
    """The processor time of one round of one stream: the least of five runs, with the streams one after another."""
    program = jax.jit(lambda streams: jax.lax.map(case.total, streams)).lower(case.streams).compile()
    times = []
    for _ in range(5):
        started = time.process_time()
        program(case.streams).block_until_ready()
        times.append(time.process_time() - started)
    return min(times) / (STREAMS * ROUNDS)


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=known, default=list(known))
    names = parser.parse_args().cases
    print(f"jax {jax.__version__}; for each round of {STREAMS} streams")
    print(f"{'':14} {'kernels':>8} {'waits':>6} {'CPU ns':>7} {'streams to match one core (estimate)':>37}")
    for name in names:
        kernels, waits = on_a_gpu(known[name])
        on_a_core = cpu_seconds(known[name])
        streams = (kernels * KERNEL_SECONDS + waits * WAIT_SECONDS) / on_a_core
        print(f"{name:14} {kernels:8.1f} {waits:6.1f} {on_a_core * 1e9:7.0f} {streams:37.0f}", flush=True)


if __name__ == "__main__":
    main()
