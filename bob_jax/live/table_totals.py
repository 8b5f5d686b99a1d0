"""The running totals of a live `bob` on a table, beside its baseline's."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bob_jax.api.comparison import Path
from bob_jax.api.tables.accounts import Accounts, Holding, PathState, fixed_path
from bob_jax.api.tables.context import TableContext
from bob_jax.api.tables.rules import Rules
from bob_jax.experts.optimum import extend_work
from bob_jax.live.totals import running


class NewRounds(NamedTuple):
    """What was paid in the rounds of one update."""

    baseline: Path
    ours: Path


def _context(rules: Rules, present: np.ndarray) -> TableContext:
    """The context of rounds in which these options are `present` [T, N]."""
    return TableContext(present if rules.absences else None)


def _holding(ours: Accounts, present: np.ndarray) -> Holding:
    """Return the option and the weights to report.

    For a task system they are those of the last round. For experts they are those for a coming round in which the
    options `present` are available.
    """
    if ours.rules.problem == "mts":
        return ours.last()
    return ours.coming(_context(ours.rules, present[None]).of_round(0))


def _saved_arrays(accounts: Accounts) -> dict[str, Any]:
    return {"carry": accounts.run.carry, "last": accounts.path.play, "particle": accounts.path.particle}


def _with_arrays(accounts: Accounts, arrays: dict[str, Any], rounds: int) -> Accounts:
    run = accounts.run._replace(carry=jax.device_put(arrays["carry"]))
    return replace(accounts, run=run, path=PathState(arrays["last"], arrays["particle"]), rounds=rounds)


class TableTotals(NamedTuple):
    """`bob` and its baseline after some rounds. The keys of `totals` are part of the state file."""

    ours: Accounts
    theirs: Accounts | None  # None if the baseline is one option
    totals: dict[str, Any]
    holding: Holding

    @staticmethod
    def opening(rules: Rules, key: Array, strict: bool) -> "TableTotals":
        """The learners and the totals before the first round."""
        everything = np.ones(len(rules.names), bool)
        context = _context(rules, everything[None]).of_round(0)
        ours = Accounts.opening(rules.bob(key, strict), key, rules, context)
        theirs = None
        if rules.option is None:
            theirs = Accounts.opening(rules.base(key, paths=strict), key, rules, context)
        totals = {
            "rounds": 0,
            "clipped": 0,
            "path_from": 0,  # the round from which the path's excess counts
            "cost": 0.0,
            "baseline_cost": 0.0,
            "excess": 0.0,  # cost less baseline_cost, summed by round so that it stays exact for losses far from 0
            "worst_excess": 0.0,
            "path_excess": 0.0,
            "path_worst_excess": 0.0,
            "columns": np.zeros(len(rules.names)),  # each option's total loss
            "work": np.zeros(len(rules.names)),  # the least cost of ending on each option
            "present": everything,  # in the last round
        }
        return TableTotals(ours, theirs, totals, _holding(ours, everything))

    def expecting(self, present: np.ndarray) -> "TableTotals":
        """These totals, with the choice and the weights for a coming round that has the options `present` [N]."""
        return self._replace(holding=_holding(self.ours, present))

    def after(self, values: np.ndarray) -> tuple["TableTotals", NewRounds]:
        """The totals after the rounds `values` [T, N], and what was paid in them."""
        rules = self.ours.rules
        scale = rules.scale
        present = ~np.isnan(values)
        context = _context(rules, present)
        ours, path = self.ours.after(values, context)
        if self.theirs is None:
            theirs = None
            baseline = fixed_path(scale.losses_above_level(values), rules.option or 0)
        else:
            theirs, baseline = self.theirs.after(values, context)
        old = self.totals
        excess = running(old["excess"], path.costs - baseline.costs)
        path_excess = running(old["path_excess"], path.path_costs - baseline.path_costs)
        paid = NewRounds(baseline.raised_by(scale.level), path.raised_by(scale.level))
        losses = np.where(present, scale.sign * values, np.inf)
        work, _ = extend_work(old["work"], losses, rules.switch_cost)
        totals = old | {
            "rounds": old["rounds"] + len(values),
            "clipped": old["clipped"] + int(scale.outside(values).sum()),
            "cost": float(running(old["cost"], paid.ours.costs)[-1]),
            "baseline_cost": float(running(old["baseline_cost"], paid.baseline.costs)[-1]),
            "excess": float(excess[-1]),
            "worst_excess": float(excess.max(initial=old["worst_excess"])),
            "path_excess": float(path_excess[-1]),
            "path_worst_excess": float(path_excess.max(initial=old["path_worst_excess"])),
            "columns": running(old["columns"], losses)[-1],
            "work": work,
            "present": present[-1],
        }
        return TableTotals(ours, theirs, totals, _holding(ours, present[-1])), paid

    def arrays(self) -> dict[str, Any]:
        """The learners' states. The path of each leaf is its key in the state file."""
        if self.theirs is None:
            return _saved_arrays(self.ours)
        return _saved_arrays(self.ours) | {"baseline": _saved_arrays(self.theirs)}

    def restored(self, arrays: dict[str, Any], totals: dict[str, Any]) -> "TableTotals":
        """The learners with these `arrays` and `totals`, which were saved."""
        ours = _with_arrays(self.ours, arrays, totals["rounds"])
        theirs = None if self.theirs is None else _with_arrays(self.theirs, arrays["baseline"], totals["rounds"])
        return TableTotals(ours, theirs, totals, _holding(ours, totals["present"]))
