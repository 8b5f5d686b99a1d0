"""What the running totals of a table and of a blend have in common, and how they are saved and restored.

`TableTotals` and `BlendTotals` each hold a learner's state after some rounds. Both are immutable, so playing more
rounds makes a new object. Both have a dict `totals`, a method `arrays()` that gives the learner's arrays, and a method
`restored` that takes saved arrays and totals.
"""

from typing import Any

import jax
import numpy as np

from bob_jax.core.faults import Fault


def running(total: Any, terms: np.ndarray) -> np.ndarray:
    """Return `total` followed by the running sums as the `terms` are added to it.

    The terms are added in order, so that the rounding errors do not depend on how a run is split into updates.
    """
    return np.concatenate(([total], terms), dtype=np.float64).cumsum(0)


def best_fixed(column_totals: np.ndarray) -> float | None:
    """The least total of any column, or None if every column was absent at some time and so has an infinite total."""
    best = float(column_totals.min())
    return best if best < np.inf else None


def _is_fault(node: Any) -> bool:
    """Whether `node` is a `Fault`. Faults are not saved, because an update that meets a fault is refused."""
    return isinstance(node, Fault)


def _is_random_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _key_in_file(tree_path: Any) -> str:
    return jax.tree_util.keystr(tree_path, simple=True, separator=".")


def saved_arrays(totals: Any) -> dict[str, np.ndarray]:
    """The learner's arrays, by their paths in its pytree."""
    arrays = {}
    for tree_path, leaf in jax.tree.leaves_with_path(totals.arrays(), is_leaf=_is_fault):
        if not _is_fault(leaf):
            numbers = jax.random.key_data(leaf) if _is_random_key(leaf) else leaf
            arrays[_key_in_file(tree_path)] = np.asarray(numbers)
    return arrays


def _cast_like(saved: Any, template: Any) -> Any:
    """`saved` with the type of `template`, and its dtype and shape if that is an array."""
    if hasattr(template, "shape"):
        return np.array(saved, template.dtype).reshape(template.shape)
    return type(template)(saved)


def restored_totals(opening: Any, state: dict[str, Any]) -> Any:
    """Rebuild the learner and totals in `state`. `opening`, the totals before the first round, supplies the shapes."""
    totals = {key: _cast_like(state["totals"][key], template) for key, template in opening.totals.items()}

    def restored_leaf(tree_path: Any, template: Any) -> Any:
        if _is_fault(template):
            return Fault(np.int32(min(totals["rounds"], 2**30)))  # type: ignore[arg-type]
        saved = state["arrays"][_key_in_file(tree_path)]
        if _is_random_key(template):
            key_data = _cast_like(saved, jax.random.key_data(template))
            return jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(template))
        return _cast_like(saved, template)

    arrays = jax.tree.map_with_path(restored_leaf, opening.arrays(), is_leaf=_is_fault)
    return opening.restored(arrays, totals)
