"""`run_experts` and `run_mts`: a table of losses in any units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bob_jax import experts
from bob_jax.analysis import bounds
from bob_jax.analysis.intervals import default_lengths
from bob_jax.api import compare
from bob_jax.api.compare import Algorithms, Contest, Maker, Path, Promise, fork
from bob_jax.api.ledger import Ledger, Scale, check_direction, check_magnitude, place, standing, time_frame
from bob_jax.api.metrics import from_distances
from bob_jax.combiners.recipes import LARGEST_BUDGET, as_learners
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner
from bob_jax.core.threads import in_background
from bob_jax.core.validate import check_number
from bob_jax.errors import InputError
from bob_jax.experts.yardsticks import extend_work
from bob_jax.io.grid import name_of
from bob_jax.io.messages import listing, quote
from bob_jax.io.metrics import as_distances
from bob_jax.io.tables import Table, as_table
from bob_jax.report.result import Result
from bob_jax.report.text import number


def find_option(names: Sequence[Any], baseline: Any) -> int:
    """A column by its name or, failing that, by its position from 0."""
    if baseline is None:
        return 0
    if name_of(baseline) in names:
        return list(names).index(name_of(baseline))
    if isinstance(baseline, int | np.integer) and 0 <= baseline < len(names):
        return int(baseline)
    raise InputError(f"the baseline {quote(baseline)} is not one of the options: {listing(names)}")


def table_settings(
    names: Sequence[str], time_name: str | None, switch_cost: Any, scale: Scale, baseline: str
) -> dict[str, Any]:
    return {
        "options": list(names),
        "time_column": time_name,
        "baseline": baseline,
        "switch_cost": float(np.max(switch_cost)),
        "uniform": not np.ndim(switch_cost),
        "loss_range": [scale.low, scale.high],
        "maximize": scale.sign < 0,
    }


class _Setup(NamedTuple):
    table: Table
    switch_cost: Any
    scale: Scale
    budget: float
    notes: tuple[str, ...]


def _set_up(
    table: Table, switch_cost: Any, loss_range: Sequence[float] | None, budget: float | None, maximize: bool
) -> _Setup:
    check_magnitude(table)
    check_direction(table, maximize)
    if budget is not None:
        check_number("the budget", budget)
    notes = table.notes
    if len(table.names) == 1:
        notes += (
            f"There is only one option, {quote(table.names[0])}, so there is nothing to choose and every algorithm "
            "costs the same. If the rows hold several options, name them with --option-column.",
        )
    if loss_range is None:
        scale = Scale(*table.extremes, -1 if maximize else 1)
        span = f"{number(scale.low)} to {number(scale.high)}"
        notes += (f"The loss range is the table's own, {span}; --loss-range declares one in advance.",)
    else:
        scale = Scale.declared(loss_range, maximize)
        if scale.outside(np.array(table.extremes)).any():
            first = place(table, scale.outside(table.values))
            raise InputError(f"{first} is outside the loss range {scale.low:g} to {scale.high:g}")
    return _Setup(table, switch_cost, scale, scale.budget(budget, switch_cost), notes)


def _promises(setup: _Setup, paper_is_ladder: bool) -> dict[str, Promise]:
    (rounds, count), width = setup.table.values.shape, setup.scale.width
    diameter = float(np.max(setup.switch_cost)) / width

    def capped(bound: Callable[..., Array], *more: float) -> Callable[[np.ndarray], np.ndarray]:
        def at(lengths: np.ndarray) -> np.ndarray:
            return width * np.fmin(
                compare.bound_at(bound, lengths, count, diameter, rounds, *more), bounds.trivial(lengths, diameter)
            )

        return at

    if paper_is_ladder:
        paper = Promise(
            compare.budget_from(bounds.ladder_prefix, width, rounds, diameter), capped(bounds.paper_interval)
        )
    else:
        paper = Promise(
            compare.budget_from(bounds.member_prefix, width, rounds, diameter + 1),
            capped(bounds.member_interval, diameter + 1),
        )
    return {
        "bob": Promise(setup.budget, capped(bounds.bob_interval, min(setup.budget / width, LARGEST_BUDGET))),
        "bob-strict": compare.strict_promise(setup.budget),
        "paper": paper,
        "paper-adaptive": Promise(None, capped(bounds.paper_interval)),
    }


def _compete(
    problem: Any,
    setup: _Setup,
    peers: Mapping[str, Maker],
    baseline: Any,
    members: Sequence[Learner],
    algorithms: Algorithms,
    seed: int,
    seeds: int | None,
    progress: bool,
) -> Result:
    """`problem` is the package `experts` or `mts`."""
    table, scale, name = setup.table, setup.scale, problem.__name__.rpartition(".")[2]
    (rounds, count), cost, budget = table.values.shape, scale.cost(setup.switch_cost), setup.budget / scale.width
    if isinstance(baseline, Learner) or (
        name == "mts" and isinstance(baseline, str) and name_of(baseline) not in table.names
    ):
        baseline_name, make_baseline = compare.name_baseline(baseline, peers)
    else:
        option = find_option(table.names, baseline)
        baseline_name, make_baseline = table.names[option], lambda _: Constant(option)

    def base(key: Array, paths: bool = False) -> Learner:
        return as_learners(Game(cost), [make_baseline(key)], key, paths=paths)[0]

    def bob(key: Array, strict: bool = False) -> Learner:
        own = {"budget": budget, "members": members, "key": fork(fork(key)), "strict": strict}
        return problem.bob(cost, baseline=base(key, paths=strict), **own)

    def play(learner: Learner, key: Array, label: str) -> Path:
        if isinstance(learner, Constant):
            option = find_option(range(count), int(learner.option))
            path = standing(table.values, option, scale)
            return path if name == "mts" else path._replace(next_choice=table.names[option])
        ledger = Ledger(learner, key, count, setup.switch_cost, scale)
        if learner.lookahead and name == "experts":
            raise InputError(f"{quote(label)} sees the loss before it moves; use run_mts")
        path = ledger.feed(table.values, label if progress else None)
        return path if name == "mts" else path._replace(next_choice=table.names[ledger.coming()[1]])

    makers: dict[str, Maker] = {
        "baseline": base,
        "bob": bob,
        "bob-strict": lambda key: bob(key, strict=True),
        "paper": lambda key: problem.paper(count, cost, rounds, baseline=base(key), key=fork(fork(key))),
        "paper-adaptive": lambda _: problem.paper_adaptive(count, cost, rounds),
        **peers,
    }
    losses = table.values if scale.sign > 0 else -table.values
    promises = _promises(
        setup, name == "experts" and (isinstance(baseline, Constant) or not isinstance(baseline, Learner))
    )
    if not base(compare.seed_key(seed))._picks:  # bob-strict is held to the path of it that it saw.
        promises["bob-strict"] = promises["bob-strict"]._replace(against=lambda key: base(key, paths=True))
    contest = Contest(
        makers,
        play,
        promises,
        lambda: Game(cost).best_by_window(losses, default_lengths(rounds)),
        table.names,
        -(-rounds // Game(cost).block(count)),
    )

    def optimum() -> float:
        return float(extend_work(np.zeros(count), losses, setup.switch_cost).min())

    yardsticks = in_background(lambda: (optimum(), float(losses.sum(0).min())))
    outcomes = compare.compare(contest, algorithms, seed, compare.default_seeds(seeds, rounds))
    settings = table_settings(table.names, table.time_name, setup.switch_cost, scale, baseline_name)
    return Result(name, rounds, *yardsticks.result(), outcomes, settings, setup.notes, time_frame(table))


def run_experts(
    table: Any,
    switch_cost: float,
    *,
    baseline: str | int | Learner | None = None,
    budget: float | None = None,
    loss_range: Sequence[float] | None = None,
    maximize: bool = False,
    algorithms: Algorithms = None,
    members: Sequence[Learner] = (),
    seed: int = 0,
    seeds: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> Result:
    """Compare algorithms on an array or DataFrame with a row for each round and a column for each option.

    The keywords are the flags of `bob-jax experts`; `reading` takes those of `read_table` that are not about a
    file's syntax. Arrow and Polars tables do as well as pandas'. Your own learners, as `baseline`, `members` or
    `algorithms`, see losses scaled to [0, 1].

    >>> result = run_experts({"coal": [9.0] * 500, "wind": [1.0] * 500}, 4, algorithms="bob")
    >>> result["bob"].cost < 600, result["bob"].next_choice
    (True, 'wind')
    """
    check_number("the switching cost", switch_cost)
    setup = _set_up(as_table(table, **reading), float(switch_cost), loss_range, budget, maximize)
    (rounds, count), cost = setup.table.values.shape, setup.scale.cost(setup.switch_cost)
    peers: dict[str, Maker] = {
        "follow-the-leader": lambda _: experts.follow_the_leader(),
        "hedge": lambda _: experts.paper_hedge(count, cost, rounds),
        "fixed-share": lambda _: experts.paper_fixed_share(count, cost, rounds),
        "shrinking-dartboard": lambda key: experts.ShrinkingDartboard(
            experts.paper_hedge(count, cost, rounds).rate, key
        ),
        "cbce": lambda _: experts.CBCE(),
    }
    return _compete(experts, setup, peers, baseline, members, algorithms, seed, seeds, progress)


def run_mts(
    table: Any,
    switch_cost: float | None = None,
    *,
    distances: Any = None,
    repair: bool = False,
    baseline: str | int | Learner | None = None,
    budget: float | None = None,
    loss_range: Sequence[float] | None = None,
    maximize: bool = False,
    algorithms: Algorithms = None,
    members: Sequence[Learner] = (),
    seed: int = 0,
    seeds: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> Result:
    """As `run_experts`, but each loss is seen before the move, and moves may have their own `distances`.

    A DataFrame of distances is matched to the table by name, and an array by position. With `repair` they may be
    measurements that are no metric.
    """
    from bob_jax import mts

    checked = as_table(table, **reading)
    if (switch_cost is None) == (distances is None):
        raise InputError("give either a switching cost or a matrix of distances")
    moving: Any = switch_cost
    if switch_cost is not None:
        check_number("the switching cost", switch_cost)
        moving = float(switch_cost)
        if repair:
            raise InputError("--repair needs --distances")
    else:
        metric = from_distances(as_distances(distances, checked.names), checked.names, repair)
        _set_up(checked, 0.0, loss_range, budget, maximize)  # Its refusals are cheap, and measuring is not.
        moving, notes = metric.measure()
        checked = replace(checked, notes=checked.notes + notes)
    setup = _set_up(checked, moving, loss_range, budget, maximize)
    cost = setup.scale.cost(setup.switch_cost)
    peers: dict[str, Maker] = {
        "work-function": lambda _: mts.WorkFunction(cost),
        "marking": lambda _: mts.Marking(cost),
        "tree": lambda key: mts.tree_descent(cost, key),
    }
    baseline = mts.WorkFunction(cost) if baseline is None and "work-function" in checked.names else baseline
    return _compete(
        mts, setup, peers, "work-function" if baseline is None else baseline, members, algorithms, seed, seeds, progress
    )
