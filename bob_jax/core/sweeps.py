"""Many runs as one compiled call, spread over every device of every host."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bob_jax._xla.programs import CPU_OPTIONS, default_platform
from bob_jax._xla.tracing import has_explicit_axes, is_typed_key, untransformed
from bob_jax.core.positions import stacked
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError

Tree = TypeVar("Tree")

_WHOLE = PartitionSpec()


def stack(trees: Sequence[Tree]) -> Tree:
    """Join learners of one kind, or any like pytrees, into a batch for `vmap` or `sweep`.

    Args:
        trees: K pytrees with the same structure, static fields and shapes.

    Returns:
        One pytree whose leaves have a leading axis [K].

    Example:
        >>> from bob_jax import experts
        >>> stack([experts.Hedge(0.5), experts.Hedge(2.0)]).rate.tolist()
        [0.5, 2.0]
    """
    return stacked(trees)


def _on_one_device(function: Callable[..., Any], width: int | None, batches: tuple[Any, ...]) -> Any:
    if width is None:
        return jax.vmap(function)(*batches)
    return jax.lax.map(lambda item: function(*item), batches, batch_size=width if width > 1 else None)


_undivided = jax.jit(_on_one_device, static_argnums=(0, 1))


def mesh_of(devices: Sequence[Any] | None) -> Mesh:
    """Return the mesh of an enclosing `jax.set_mesh`, or else a one-dimensional mesh of `devices`.

    By default `devices` are all the devices on the platform of the default device.
    """
    if not jax.sharding.get_abstract_mesh().empty:
        callers = jnp.zeros(()).sharding.mesh  # type: ignore[attr-defined]
        if devices is not None and set(devices) != set(callers.devices.flat):
            raise InputError("inside jax.set_mesh the devices are those of the mesh: leave out devices=")
        return callers
    row = np.array(jax.devices(default_platform()) if devices is None else devices)
    if row.ndim != 1 or not row.size or not all(isinstance(each, jax.Device) for each in row):
        raise InputError(f"devices must be a list of one or more of jax.devices(), not {devices!r}")
    return Mesh(row, ("batch",))


def _split_over(mesh: Mesh) -> PartitionSpec:
    """An array's first axis is divided among all the devices."""
    return PartitionSpec(mesh.axis_names)


@lru_cache(maxsize=32)
def on_all_devices(function: Callable[..., Any], mesh: Mesh, *, width: int | None, gather: bool) -> Callable[..., Any]:
    """Compile a function of `(shared, batches)` that calls `function(*shared, *items)` for each item of the batches.

    `shared` is a tuple of arguments that all items share, and `batches` is a tuple of results of `split_up`. With
    `gather`, every device gets the whole result. Otherwise each device keeps its own part, for a further call.
    """

    def share(shared: tuple[Any, ...], batches: tuple[Any, ...]) -> Any:
        return _on_one_device(partial(function, *shared), width, batches)

    share.__name__ = getattr(function, "__name__", "sweep")  # for JAX's logs and profiles
    split = _split_over(mesh)
    sharded = jax.shard_map(share, mesh=mesh, in_specs=(_WHOLE, split), out_specs=split, check_vma=False)
    options = CPU_OPTIONS if mesh.devices.flat[0].platform == "cpu" else None
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, _WHOLE if gather else split), compiler_options=options)


def _on_the_host(result: jax.Array) -> Any:
    """`result` as a NumPy array. NumPy has no type for keys, so those become JAX's keys that are tied to no device."""
    if is_typed_key(result):
        words: Any = np.asarray(jax.random.key_data(result))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(result))
    return np.asarray(result)


def split_up(batch: Any, rows: int, mesh: Mesh) -> jax.Array:
    """Pad `batch` to `rows` items by repeating its last item, and divide it among the devices of `mesh`.

    An array that is already on a device is not copied to the host on the way.
    """
    if is_typed_key(batch):
        data = split_up(jax.random.key_data(batch), rows, mesh)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(batch))
    array = batch if isinstance(batch, jax.Array) else np.asarray(batch)
    if rows > len(array):
        array = array[np.minimum(np.arange(rows), len(array) - 1)]
    sharding = NamedSharding(mesh, _split_over(mesh))
    if isinstance(array, jax.Array) and array.is_fully_addressable == sharding.is_fully_addressable:
        return jax.device_put(array, sharding)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def sweep(
    function: Callable[..., Any],
    *batches: Any,
    devices: Sequence[Any] | None = None,
    width: int | None = None,
    to_host: bool = True,
) -> Any:
    """`jax.vmap(function)(*batches)` as one compiled call that is spread over devices, for any batch size.

    Under `jax.distributed` every process makes the same call and gets the whole result. Inside `jit`, `vmap`,
    `grad` or another `sweep` it gives the same numbers as traced arrays, and runs where the outer call does. Inside
    `jax.set_mesh` it uses that mesh; if its axes are explicit, the batch is not divided among the devices.

    Args:
        function: A pure function of one item of each batch.
        *batches: Pytrees of arrays with a common leading axis [B]: keys, tables, hyper-parameters, or learners joined
            by `stack`. Arrays that are on a device go straight to the others, without a copy on the host.
        devices: Those to use; by default all of the default device's kind.
        width: The most items that a device runs at once, which bounds memory. By default its whole share.
        to_host: Give NumPy arrays, except for random keys. Otherwise the results stay on the devices.

    Returns:
        The results of `function`, with a leading axis [B].

    Example:
        >>> sweep(lambda a, b: a * b, np.arange(3.0), np.full(3, 2.0)).tolist()
        [0.0, 2.0, 4.0]
    """
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(sizes) != 1 or min(sizes) in [(), (0,)]:
        raise InputError(f"sweep needs arrays with one common, non-empty leading axis; found {sorted(sizes)}")
    if width is not None:
        check_count("width", width)
    if not untransformed():
        return _on_one_device(function, width, batches)
    (size,) = sizes.pop()
    mesh = mesh_of(devices)
    if has_explicit_axes():  # `shard_map` then refuses a function that closes over an array.
        results = _undivided(function, width, jax.device_put(batches, NamedSharding(mesh, _WHOLE)))
    else:
        placed = jax.tree.map(partial(split_up, rows=-(-size // mesh.size) * mesh.size, mesh=mesh), batches)
        results = on_all_devices(function, mesh, width=width, gather=True)((), placed)
    if to_host:
        results = jax.tree.map(_on_the_host, results)
    return jax.tree.map(lambda leaf: leaf if len(leaf) == size else leaf[:size], results)
