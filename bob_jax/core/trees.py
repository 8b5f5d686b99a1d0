"""Random trees over a metric, after Fakcharoenphol, Rao and Talwar. Task systems and k-server share them."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def random_clusters(key: Array, distances: Array, radii: Array) -> Array:
    """Each point's cluster [H + 1, N] at each level, named by its first point. Level 0 is the root.

    The points are put in a random order. At each level, every point joins the first point in that order that lies
    within the level's radius, which is taken from `radii` [H]. Two points stay in one cluster only if they join the
    same point.
    """
    to_centres = distances[:, jax.random.permutation(key, len(distances))]

    def split(clusters: Array, radius: Array) -> tuple[Array, Array]:
        centre = jnp.argmax(to_centres <= radius, axis=1)
        together = (clusters[:, None] == clusters[None, :]) & (centre[:, None] == centre[None, :])
        finer = jnp.argmax(together, axis=1).astype(jnp.int32)
        return finer, finer

    root = jnp.zeros(len(distances), jnp.int32)
    _, below_the_root = lax.scan(split, root, radii)
    return jnp.concatenate([root[None], below_the_root])
