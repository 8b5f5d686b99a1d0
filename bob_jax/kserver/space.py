"""The metric space, which states the k-server problem for the runner."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bob_jax.core.lazy import KnownInput, Plan, as_learner
from bob_jax.core.learner import Learner
from bob_jax.core.metric import CheckedMetric, as_metric
from bob_jax.core.module import replaced
from bob_jax.core.numerics import namespace
from bob_jax.core.problem import Problem, ProblemSpec
from bob_jax.core.validate import as_requests, check_count
from bob_jax.core.windows import best_by_window
from bob_jax.errors import InputError
from bob_jax.kserver.configurations import MAX_CONFIGURATIONS, Configurations, count_configurations, list_configurations
from bob_jax.kserver.problem import Servers

CHUNK = 4096
"""How many requests one compiled call serves."""

_ADVICE = "run_kserver takes names"


@jax.tree_util.register_static
class Space(ProblemSpec):
    """A k-server problem: points, the distances between them, and k servers that stand on them.

    Give it to `simulate`, or to `bob_jax.run` in the place of a switching cost. A *configuration* is one way to place
    the servers. Methods that take requests also take traced ones.

    Args:
        distances: A metric [n, n], in any units. Distinct points may be at distance 0.
        servers: The number of servers, k. If they all start on one point, k is capped at n, as more are of no use.
        start: The point on which they all begin, or a point for each [k]. The attribute `starts` has one for each.

    Example:
        >>> space = Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2)
        >>> space.costs([2, 1, 0], moved=np.array([0, 1, 1])).tolist()
        [3.0, 1.0, 1.0]
    """

    sees_first = True

    def __init__(self, distances: ArrayLike | CheckedMetric, servers: int, start: int | Sequence[int] = 0) -> None:
        self.distances = as_metric(distances).distances
        check_count("the number of servers", servers)
        try:
            starts = self.points(np.atleast_1d(start))
        except ValueError:
            raise InputError(
                f"start must be a point number from 0 to {len(self.distances) - 1}, or a list with one for each "
                f"server, not {start!r} ({_ADVICE})"
            ) from None
        if len(starts) not in (1, servers):
            raise InputError(f"there are {len(starts)} starts for {servers} servers; give one for all, or one for each")
        start_together = (starts == starts[0]).all()
        self.servers = min(int(servers), len(self.distances)) if start_together else int(servers)
        self.starts = np.resize(np.asarray(starts, np.int32), self.servers)
        self.start = int(starts[0])

    @property
    def unit(self) -> float:
        """The unit in which algorithms work: the most that a fixed placement pays in a round, there and back."""
        return 2 * float(self.distances.max()) or 1.0

    @property
    def num_configurations(self) -> int:
        return count_configurations(len(self.distances), self.servers, self.starts.tolist())

    @property
    def listable(self) -> bool:
        """Whether the configurations are few enough to be listed."""
        return self.num_configurations <= MAX_CONFIGURATIONS

    @property
    def configurations(self) -> Configurations:
        return list_configurations(len(self.distances), tuple(self.starts.tolist()))

    def points(self, requests: ArrayLike) -> Any:
        """Check a list of requests, and raise `InputError` if it is empty or names a point that does not exist.

        Args:
            requests: Point numbers [T], from 0.

        Returns:
            The requests as an array.
        """
        points = self._checked(requests)
        if not len(points):
            raise InputError(f"requests must be a non-empty list of point numbers ({_ADVICE})")
        return points

    def placements(self, requests: Any, moved: Any) -> Any:
        """Where the servers stand, before the first request and after each.

        Args:
            requests: Point numbers [T], from 0.
            moved: An array [T] of the server that went to each, as `simulate` gives it.

        Returns:
            Point numbers [T + 1, k].
        """
        xp = namespace(requests, moved)
        was_sent = xp.asarray(moved, int)[:, None] == xp.arange(self.servers)[None, :]
        rounds = xp.arange(1, len(moved) + 1)
        sent_in = xp.pad(xp.where(was_sent, rounds[:, None], 0), ((1, 0), (0, 0)))  # Round 0 is the start.
        last_sent_in = xp.maximum.accumulate(sent_in)
        visited = xp.append(xp.asarray(self.start), requests)
        return xp.where(last_sent_in == 0, self.starts[None, :], visited[last_sent_in])

    def origins(self, requests: Any, moved: Any) -> Any:
        """Where each request's server came from.

        Args:
            requests: Point numbers [T], from 0.
            moved: An array [T] of the server that went to each, as `simulate` gives it.

        Returns:
            Point numbers [T].
        """
        return self.placements(requests, moved)[np.arange(len(moved)), moved]

    def costs(self, requests: ArrayLike, moved: Any) -> Any:
        """The distance travelled for each request.

        Args:
            requests: Point numbers [T], from 0.
            moved: An array [T] of the server that went to each, as `simulate` gives it.

        Returns:
            Distances [T]; NaN where a server does not exist.
        """
        points = self.points(requests)
        xp = namespace(requests, moved)
        server_exists = (moved >= 0) & (moved < self.servers)
        origins = self.origins(points, xp.clip(moved, 0, self.servers - 1))
        return xp.where(server_exists & self._all_exist(points), xp.asarray(self.distances)[origins, points], np.nan)

    def standing_costs(self, requests: Any, chosen: Any = slice(None)) -> Any:
        """What fixed configurations pay to send their nearest server to each request and back.

        Args:
            requests: Point numbers [T], from 0.
            chosen: The configurations' indices, or a slice; by default all.

        Returns:
            Distances [T, N], with a column for each that was chosen.
        """
        xp = namespace(requests, chosen)
        distances = xp.asarray(self.distances)
        points = xp.asarray(self.configurations.points)[:, chosen]
        if xp is jnp:
            return 2 * distances[jnp.asarray(requests)[:, None, None], points[None]].min(1)
        distinct, row_of_request = np.unique(requests, return_inverse=True)
        rows = np.stack([2 * distances[point][points].min(0) for point in distinct])
        return rows[row_of_request]

    def _all_exist(self, points: Any) -> Any:
        """Whether each of `points` is in this space. Traced requests have not been checked for that."""
        return ((points >= 0) & (points < len(self.distances))).all()

    def _checked(self, observations: Any, first_round: int = 0) -> Any:
        return as_requests(observations, len(self.distances), noun="point", advice=_ADVICE, first_round=first_round)

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple[Problem, Learner]:
        to_float = jnp.result_type(float).type
        problem = Servers(
            distances=jax.device_put(to_float(self.distances / self.unit)),
            scale=to_float(self.unit),
            first=self.starts,
            servers=self.servers,
        )
        plan = Plan(problem, spec=self, known=KnownInput(horizon, observations))
        return problem, as_learner(algorithm, plan)

    def _with_fixed_positions(self, problem: Servers) -> Servers:
        return replaced(problem, fixed=jax.device_put(self.configurations.points))

    def _width(self, observation_shape: tuple[int, ...]) -> int:
        return len(self.distances)

    def _block(self, width: int) -> int:
        return CHUNK

    def _best_by_window(self, observations: Any, lengths: Sequence[int]) -> list[Any]:
        shape = len(observations), self.num_configurations
        return best_by_window(lambda chosen: self.standing_costs(observations, chosen), shape, lengths)
