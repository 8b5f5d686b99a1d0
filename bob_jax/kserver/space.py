"""The metric space, which states the problem for the runner, and the algorithms' protocol. One server moves a round."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Lookahead, Policy, Replay, State
from bob_jax.core.metric import as_metric
from bob_jax.core.module import Module, is_users, replaced
from bob_jax.core.numerics import namespace
from bob_jax.core.problem import Problem, Whole
from bob_jax.core.runner import decisions
from bob_jax.core.stages import rebuilt_for
from bob_jax.core.validate import as_requests, check_count
from bob_jax.core.windows import best_by_window
from bob_jax.errors import InputError
from bob_jax.kserver.configurations import MAX_CONFIGURATIONS, Configurations, count_configurations, list_configurations
from bob_jax.kserver.problem import Placement, Servers

CHUNK = 4096


@jax.tree_util.register_static
class Space:
    """A (pseudo-)metric `distances` [n, n] with `servers` servers, which all begin on the point `start`.

    Give it to `simulate`, or to `bob_jax.run` in the place of a switching cost. More servers than points are of no
    use, so `servers` is cut to n. Methods that take requests also take traced ones.
    """

    def __init__(self, distances: ArrayLike, servers: int, start: int = 0) -> None:
        self.distances = as_metric(distances)
        check_count("the number of servers", servers)
        self.servers, self.start = min(int(servers), len(self.distances)), int(self.points(np.array([start]))[0])

    @property
    def unit(self) -> float:
        """The dearest round of a fixed placement: there and back across the space. Algorithms work in this unit."""
        return 2 * float(self.distances.max()) or 1.0

    @property
    def num_configurations(self) -> int:
        return count_configurations(len(self.distances), self.servers)

    @property
    def listable(self) -> bool:
        return self.num_configurations <= MAX_CONFIGURATIONS

    @property
    def configurations(self) -> Configurations:
        return list_configurations(len(self.distances), self.servers, self.start)

    def points(self, requests: ArrayLike) -> Any:
        """`requests`, checked."""
        if not len(points := self.checked(requests)):
            raise InputError("requests must be a non-empty list of point numbers (run_kserver takes names)")
        return points

    def placements(self, requests: Any, moved: Any) -> Any:
        """Where the servers stand [T + 1, k], before the first request and after each."""
        xp = namespace(requests, moved)
        last = xp.where(moved[:, None] == xp.arange(self.servers)[None, :], xp.arange(1, len(moved) + 1)[:, None], 0)
        return xp.append(self.start, requests)[xp.maximum.accumulate(xp.pad(last, ((1, 0), (0, 0))))]

    def origins(self, requests: Any, moved: Any) -> Any:
        """The point [T] that each request's server came from."""
        return self.placements(requests, moved)[np.arange(len(moved)), moved]

    def costs(self, requests: ArrayLike, moved: Any) -> Any:
        """The distance travelled for each request [T], if the servers `moved` [T] were sent; NaN if impossible."""
        points, xp = self.points(requests), namespace(requests, moved)
        possible = (moved >= 0) & (moved < self.servers) & ((points >= 0) & (points < len(self.distances))).all()
        origins = self.origins(points, xp.clip(moved, 0, self.servers - 1))
        return xp.where(possible, xp.asarray(self.distances)[origins, points], np.nan)

    def standing_costs(self, requests: Any, chosen: Any = slice(None)) -> Any:
        """What the `chosen` configurations pay [T, N] to go to each request and back."""
        xp = namespace(requests, chosen)
        distances, points = xp.asarray(self.distances), xp.asarray(self.configurations.points)[:, chosen]
        if xp is jnp:
            return 2 * distances[jnp.asarray(requests)[:, None, None], points[None]].min(1)
        distinct, back = np.unique(requests, return_inverse=True)
        return np.stack([2 * distances[point][points].min(0) for point in distinct])[back]

    def checked(self, observations: Any, first_round: int = 0) -> Any:
        return as_requests(observations, len(self.distances), "point", "run_kserver takes names", first_round)

    def pose(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple[Problem, Learner]:
        real, first = jnp.result_type(float).type, np.full(self.servers, self.start, np.int32)
        problem = Servers(jax.device_put(real(self.distances / self.unit)), real(self.unit), first, None, self.servers)
        return problem, as_learner(algorithm, Plan(problem, self, Whole(horizon, observations)))

    def width(self, observation_shape: tuple[int, ...]) -> int:
        return len(self.distances)

    def block(self, width: int) -> int:
        return CHUNK

    def best_by_window(self, observations: Any, lengths: Sequence[int]) -> list[Any]:
        shape = len(observations), self.num_configurations
        return best_by_window(lambda chosen: self.standing_costs(observations, chosen), shape, lengths)


class Plan(NamedTuple):
    """What an algorithm may know before the first request."""

    problem: Servers
    space: Space
    whole: Whole

    def with_configurations(self) -> Servers:
        return replaced(self.problem, fixed=jax.device_put(self.space.configurations.points))


class Dispatcher(Module):
    """Anything that picks a server for each request: a policy, or a combination of policies.

    To bring an algorithm that runs on the host, write `dispatch`. Its choices are recorded before the run and then
    replayed, so it needs all the requests, and they must not be traced.
    """

    def _learner(self, plan: Plan) -> Policy:
        raise NotImplementedError

    def dispatch(self, space: Space, requests: np.ndarray) -> np.ndarray:
        """The server [T] that goes to each of `requests`."""
        return simulate(_Direct(self), space, requests)


class _Direct(Dispatcher):
    """`algorithm` as its pure step, even if it has a `dispatch` of its own."""

    algorithm: Dispatcher

    def _learner(self, plan: Plan) -> Policy:
        return self.algorithm._learner(plan)


class ServerPolicy(Dispatcher):
    """Write `choose`, and `init` if there is anything to remember. Distances are in units of `Space.unit`."""

    def init(self, space: Space) -> State:
        """The state before the first request."""
        return ()

    def read_context(self, state: State, context: Any) -> State:
        """Write this to ask for side information. It is called first in each round, with that round's row."""
        return state

    def choose(self, state: State, distances: Array, positions: Array, request: Array) -> tuple[State, Array]:
        """The next state, and which of the servers at `positions` [k] goes to `request`."""
        raise NotImplementedError

    def _learner(self, plan: Plan) -> Policy:
        return Dispatching(self, plan.problem, self.init(plan.space), plan.problem.first)


class DispatchingState(NamedTuple):
    inner: State
    placement: Placement


class Dispatching(Lookahead, Policy):
    """A `ServerPolicy` at work. If `first` has the shape [K, k], it is K policies that share one state."""

    policy: ServerPolicy
    problem: Servers
    opening: State
    first: Any  # [..., k]

    def init(self, num_options: int) -> DispatchingState:
        return DispatchingState(self.opening, Placement(self.first, jnp.zeros(self.first.shape[:-1], jnp.int32)))

    def read_context(self, state: DispatchingState, context: Any) -> DispatchingState:
        return state._replace(inner=self.policy.read_context(state.inner, context))

    def update(self, state: DispatchingState, loss: Array) -> DispatchingState:
        inner, server = self.policy.choose(state.inner, self.problem.distances, state.placement.points, loss)
        pay = jax.vmap(self.problem.pay, (0, None, 0)) if self.first.ndim > 1 else self.problem.pay
        return DispatchingState(inner, pay(state.placement, loss, jnp.int32(server)).position)

    def choose(self, state: DispatchingState) -> Array:
        return state.placement.server


def as_learner(algorithm: Any, plan: Plan) -> Policy:
    """`algorithm` as a policy whose observations are points, and whose choices are servers."""
    if isinstance(algorithm, Learner) and hasattr(algorithm, "team") and not isinstance(algorithm.team.game, Game):
        problem = plan.with_configurations() if getattr(algorithm, "with_options", False) else plan.problem
        return rebuilt_for(problem, algorithm, lambda member: as_learner(member, plan))
    if not isinstance(algorithm, Dispatcher):
        raise InputError(f"a k-server algorithm must be a policy such as Greedy(), not {algorithm!r}")
    if not is_users(type(algorithm).dispatch):
        return algorithm._learner(plan)
    moved = algorithm.dispatch(plan.space, plan.whole.on_the_host(algorithm))
    return Replay(jax.device_put(plan.whole.recorded(algorithm, moved)))


def simulate(algorithm: Dispatcher, space: Space, requests: ArrayLike, *, context: Any = None) -> Any:
    """Serve a list of requests. Works under `jit` and `vmap`, over keys, budgets and requests.

    Args:
        algorithm: A policy such as `Greedy()`, or `bob(key)`.
        space: The metric and the servers.
        requests: Point numbers [T].
        context: Side information with one row for each request, as for `bob_jax.run`.

    Returns:
        Which server goes to each request [T]; `space.costs` turns that into distances. Under a transformation nothing
        can be raised, so a point or a server that does not exist makes them all −3, and the costs NaN.

    >>> from bob_jax.kserver import Greedy
    >>> space = Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2)
    >>> space.costs([2, 1, 2], simulate(Greedy(), space, [2, 1, 2])).tolist()
    [3.0, 1.0, 0.0]
    """
    return decisions(algorithm, space.points(requests), space, context)
