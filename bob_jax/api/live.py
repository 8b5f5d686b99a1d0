"""`Live`: `bob` on experts, one round at a time."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from bob_jax import experts
from bob_jax.api.compare import labelled, seed_key
from bob_jax.api.feeds import time_frame
from bob_jax.api.ledger import Ledger, Rider
from bob_jax.api.rules import Rules, find_option
from bob_jax.api.scale import Scale, check_direction, check_magnitude
from bob_jax.core.faults import Fault
from bob_jax.core.validate import check_number
from bob_jax.errors import InputError
from bob_jax.experts.yardsticks import extend_work
from bob_jax.io.grid import name_of, numbered_names
from bob_jax.io.messages import FilePath, counted, label, listing, quote, reason
from bob_jax.io.state import read_state, write_state
from bob_jax.io.tables import Table, as_table
from bob_jax.report.outcomes import IN_EXPECTATION, Outcome
from bob_jax.report.result import Result


def _running(total: Any, terms: np.ndarray) -> np.ndarray:
    """`total` and each later sum, added in order so that a split run rounds as the whole one does."""
    return np.cumsum(np.concatenate([np.asarray(total, np.float64)[None], terms]), 0)


def fingerprint(values: np.ndarray, before: int = 0) -> int:
    return zlib.crc32((values + 0.0).astype("<f8").tobytes(), before)


class Live:
    """Says what to choose now, and then takes that round's losses. Its choices are those of `run_experts`.

    A loss outside `loss_range` is clipped for learning, charged in full, and counted in `clipped`. The guarantees
    are about the clipped losses.

    >>> live = Live(["coal", "wind"], switch_cost=4, loss_range=(0, 10))
    >>> for _ in range(100):
    ...     _ = live.update({"coal": 9, "wind": 1})
    >>> live.choice, live.rounds
    ('wind', 100)
    """

    def __init__(
        self,
        options: int | Sequence[Any],
        switch_cost: float,
        loss_range: Sequence[float],
        *,
        baseline: str | int | None = None,
        budget: float | None = None,
        maximize: bool = False,
        seed: int = 0,
    ) -> None:
        if isinstance(options, str):
            raise InputError(f"the options must be a list of names, or their number, not {quote(options)}")
        names = numbered_names(int(options)) if isinstance(options, int | np.integer) else tuple(map(name_of, options))
        if not names or len(set(names)) < len(names):
            raise InputError(f"the options must be at least one, each with its own name, not [{listing(names)}]")
        check_number("the switching cost", switch_cost)
        scale = Scale.declared(loss_range, maximize)
        check_number("the budget", scale.budget(None, switch_cost) if budget is None else budget)
        budget, self._baseline = scale.budget(budget, switch_cost), find_option(names, baseline)
        learner = experts.bob(scale.cost(float(switch_cost)), budget=budget / scale.width, baseline=self._baseline)
        self._ledger = Ledger(
            learner, seed_key(seed), Rules("experts", names, float(switch_cost), scale, baseline, budget), None
        )
        self._settings: dict[str, Any] = {
            "options": list(names),
            "switch_cost": float(switch_cost),
            "loss_range": [scale.low, scale.high],
            "baseline": names[self._baseline],
            "budget": budget,
            "maximize": bool(maximize),
            "seed": int(seed),
        }
        zeros = [0.0] * len(names)
        self._totals: dict[str, Any] = {
            "rounds": 0,
            "clipped": 0,
            "cost": 0.0,
            "worst_excess": 0.0,
            "columns": zeros,
            "work": zeros,
        }
        self._seen: dict[str, Any] = {"fingerprint": 0, "time": None, "row": None, "truth": None}
        self._coming = self._ledger.coming(None)
        self._latest = (
            Table(np.zeros((0, len(names))), names),
            self._ledger.feed(np.zeros((0, len(names))), lambda *_: None),
        )

    @property
    def choice(self) -> str:
        """The option to hold in the coming round: the one whose losses the next `update` brings."""
        return self._settings["options"][self._coming[1]]

    @property
    def weights(self) -> pd.Series:
        """The distribution that `choice` is drawn from. Splitting a load this way has the guarantees on every run."""
        return pd.Series(self._coming[0], self._settings["options"])

    @property
    def rounds(self) -> int:
        return self._totals["rounds"]

    @property
    def clipped(self) -> int:
        """How many losses have been outside the range."""
        return self._totals["clipped"]

    def _as_table(self, losses: Any) -> Table:
        names = self._settings["options"]
        if isinstance(losses, Table) and list(losses.names) == names:
            return losses
        if isinstance(losses, Mapping | pd.Series):
            losses = pd.DataFrame([list(dict(losses).values())], columns=list(map(name_of, dict(losses))))
        elif not isinstance(losses, Table | pd.DataFrame):
            rows = np.atleast_2d(losses if isinstance(losses, np.ndarray) else np.array(losses, object))
            if rows.shape[1:] != (len(names),):
                raise InputError(f"expected a loss for each of the {len(names)} options, not the shape {rows.shape}")
            losses = pd.DataFrame(rows, columns=names)
        given = losses.names if isinstance(losses, Table) else list(map(name_of, losses.columns))
        for name in (name for name in names if name not in given):
            raise InputError(f"there is no loss for the option {quote(name)}; there are losses for {listing(given)}")
        try:
            return replace(as_table(losses, columns=names), names=tuple(names))
        except InputError as error:  # Filling cells is a choice for whole tables only.
            raise InputError(str(error).partition("; pass --fill")[0]) from None

    def update(self, losses: Any) -> str:
        """Take one round (a sequence, dict or Series) or several (an array or DataFrame), and return the next choice.

        Bad input raises `InputError` and changes nothing.
        """
        table, totals, scale = self._as_table(losses), self._totals, self._ledger.rules.scale
        check_magnitude(table)
        check_direction(table, scale.sign < 0)
        path, charged = self._ledger.feed(table.values, lambda *_: None), scale.sign * table.values
        ours, columns = _running(totals["cost"], path.costs), _running(totals["columns"], charged)
        self._totals = {
            "rounds": self.rounds + len(charged),
            "clipped": self.clipped + int(scale.outside(table.values).sum()),
            "cost": float(ours[-1]),
            "worst_excess": float((ours - columns[:, self._baseline]).max(initial=totals["worst_excess"])),
            "columns": columns[-1].tolist(),
            "work": extend_work(np.array(totals["work"]), charged, self._ledger.rules.switch_cost).tolist(),
        }
        if len(charged):
            self._seen["fingerprint"] = fingerprint(table.values, self._seen["fingerprint"])
            self._seen |= {"time": table.time[-1] if table.time else None, "row": table.values[-1].tolist()}
        self._latest, self._coming = (table, path), self._ledger.coming(None)
        return self.choice

    def result(self) -> Result:
        """Totals since the first round, and the rows of the last `update`."""
        (table, path), totals, settings, scale = self._latest, self._totals, self._settings, self._ledger.rules.scale
        names, theirs = settings["options"], scale.sign * table.values[:, self._baseline]
        baseline = Outcome(
            totals["columns"][self._baseline], theirs, labelled(np.full(len(theirs), self._baseline), names), theirs
        )
        certificate = {"worst_excess": totals["worst_excess"], "budget": settings["budget"], "holds": IN_EXPECTATION}
        bob = Outcome(
            totals["cost"],
            path.costs,
            labelled(path.choices, names),
            path.path_costs,
            next_choice=self.choice,
            **certificate,
        )
        shown = self._ledger.rules.shown(table.time_name)
        shown |= {"new_rounds": len(theirs), "clipped": self.clipped, "next_choice": self.choice}
        notes = (*table.notes, f"Took in {counted(len(theirs), 'new round')}.")
        if self.clipped:
            notes += (
                f"So far {counted(self.clipped, 'value')} lay outside the loss range. Such values are clipped for "
                "learning and charged in full; the guarantees cover the clipped losses.",
            )
        yardsticks, inputs = (min(totals["work"]), min(totals["columns"])), time_frame(table, self.rounds - len(theirs))
        return Result("experts", self.rounds, *yardsticks, {"baseline": baseline, "bob": bob}, shown, notes, inputs)

    def _arrays(self) -> dict[str, Any]:
        return {"carry": self._ledger.carry, "last": self._ledger.rider.play, "particle": self._ledger.rider.particle}

    def save(self, path: FilePath) -> None:
        """Replace `path` in one step, so that a crash leaves the old state or the new."""
        leaves = jax.tree.leaves_with_path(self._arrays(), _is_fault)
        arrays = {_name(place): np.asarray(leaf).tolist() for place, leaf in leaves if not _is_fault(leaf)}
        write_state(path, {"settings": self._settings, "totals": self._totals, "seen": self._seen, "arrays": arrays})

    @classmethod
    def load(cls, path: FilePath) -> "Live":
        state = read_state(path)
        try:
            live = cls(**state["settings"])
            arrays = jax.tree.map_with_path(partial(_restored, state["arrays"]), live._arrays(), is_leaf=_is_fault)
            live._totals, live._seen = (
                {key: state[part][key] for key in fresh}
                for part, fresh in (("totals", live._totals), ("seen", live._seen))
            )
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{label(path)}: damaged ({reason(error)})") from None
        ledger = live._ledger
        ledger.carry, ledger.rider = jax.device_put(arrays["carry"]), Rider(arrays["last"], arrays["particle"])
        ledger.rounds = live.rounds
        live._coming = ledger.coming(None)
        return live


def _is_fault(node: Any) -> bool:
    """These are not saved: `Live` runs nothing that could make a choice that does not exist."""
    return isinstance(node, Fault)


def _restored(saved: dict[str, Any], place: Any, leaf: Any) -> Any:
    return leaf if _is_fault(leaf) else np.array(saved[_name(place)], leaf.dtype).reshape(leaf.shape)


def _name(place: Any) -> str:
    return jax.tree_util.keystr(place, simple=True, separator=".")
