"""The keywords that `run_experts`, `run_mts`, `run_paging` and `run_kserver` share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

from jax import Array

from bob_jax.api.names import Algorithms, Maker
from bob_jax.api.seeds import fork
from bob_jax.core.validate import check_number, check_tolerance


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user has asked for. Each problem adds its own keywords in a subclass."""

    baseline: Any
    budget: float | None
    tolerance: float
    algorithms: Algorithms
    members: Sequence[Any]
    seed: int
    seeds: int | None
    progress: bool

    @classmethod
    def of(cls, variables: dict[str, Any]) -> Self:
        """Build a request from those of a function's `variables` that are named like the fields."""
        check_number("the budget", variables["budget"] or 0)
        check_tolerance(variables["tolerance"])
        given = {field.name: variables[field.name] for field in fields(cls) if field.name in variables}
        given["tolerance"] = float(given["tolerance"])
        return cls(**given)

    def bob_makers(self, build: Callable[..., Any], baseline: Maker, **terms: Any) -> dict[str, Maker]:
        """Return the makers of the baseline, `bob` and `bob-strict`.

        `build` is the problem's own `bob` function, and `terms` are further keywords for it.
        """

        def bob(key: Array, strict: bool = False) -> Any:
            return build(fork(key), baseline=baseline(key), strict=strict, tolerance=self.tolerance, **terms)

        return {"baseline": baseline, "bob": bob, "bob-strict": partial(bob, strict=True)}
