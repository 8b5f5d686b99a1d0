"""Runs one sweep in a fresh process and prints it. Arguments: devices, and optionally a port and a process number."""

import json
import sys

import jax
import numpy as np


def main(devices, port=None, process=None):
    jax.config.update("jax_num_cpu_devices", int(devices))
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(process), coordinator_bind_address=address, initialization_timeout=120
        )
    import bob_jax
    from bob_jax.experts import FixedShare

    def total(key, learner, losses):
        return bob_jax.run(bob_jax.Sampled(learner, key), losses, 1.0).total

    keys, learners = jax.random.split(jax.random.key(0), 7), bob_jax.stack([FixedShare(r / 4, 0.01) for r in range(7)])
    totals = bob_jax.sweep(total, keys, learners, np.random.default_rng(0).random((7, 200, 3), np.float32))
    print(json.dumps([jax.device_count(), totals.tolist()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
