import json
import os
from pathlib import Path

import numpy as np
import pytest

from bob_jax import InputError, Live, read_table, run_experts
from tests.sequences import regimes

NAMES = ["a", "b", "c"]
VALUES = (10 * regimes(0, 400, 3, 8, 0.7)).round(2)


def fresh():
    return Live(NAMES, 4.0, (0, 10), seed=5)


def test_round_by_round_is_the_batch_run():
    live, choices = fresh(), []
    for row in VALUES:
        choices.append(live.choice)
        live.update(row)
    batch = run_experts(dict(zip(NAMES, VALUES.T, strict=True)), 4, loss_range=(0, 10), algorithms="bob", seed=5)
    assert len(set(choices)) == 3
    assert choices == list(batch["bob"].choices)
    assert live.choice == batch["bob"].next_choice
    ours = live.result()
    assert (ours["bob"].cost, ours["bob"].worst_excess, ours.optimum) == pytest.approx(
        (batch["bob"].cost, batch["bob"].worst_excess, batch.optimum)
    )
    assert live.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("split", [0, 1, 137, 399])
def test_a_run_split_anywhere_saves_the_same_bytes(tmp_path, split):
    whole, first = fresh(), fresh()
    whole.update(VALUES)
    whole.save(tmp_path / "whole")
    if split:
        first.update(VALUES[:split])
    first.save(tmp_path / "split")
    second = Live.load(tmp_path / "split")
    second.update(VALUES[split:])
    second.save(tmp_path / "split")
    assert (tmp_path / "split").read_bytes() == (tmp_path / "whole").read_bytes()


def test_a_loss_outside_the_range_is_clipped_charged_and_counted():
    live, clipped = fresh(), fresh()
    live.update({"c": 5, "b": -3, "a": 25})
    clipped.update([10, 0, 5])
    assert live.weights.tolist() == clipped.weights.tolist()
    assert (live.clipped, clipped.clipped, live.result()["baseline"].cost) == (2, 0, 25)
    assert "2 values lay outside" in repr(live.result())


@pytest.mark.parametrize("losses", [[1, np.nan, 2], [1, 2], {"a": 1, "b": 2}, [1, "x", 2], [1, 2, np.inf], 3, None])
def test_bad_losses_change_nothing(losses):
    live = fresh()
    with pytest.raises(InputError):
        live.update(losses)
    assert live.rounds == 0
    assert live.weights.tolist() == fresh().weights.tolist()


def test_a_damaged_file_is_refused(tmp_path):
    path = tmp_path / "state"
    fresh().save(path)
    text = path.read_text()
    for damaged, message in [
        ("", "damaged"),
        (text[:200], "damaged"),
        ("[1]", "not a state file"),
        (text.replace('"rounds": 0', '"rounds": 9'), "checksum"),
        (text.replace('"version": 1', '"version": 2'), "later release"),
    ]:
        path.write_text(damaged)
        with pytest.raises(InputError, match=message):
            Live.load(path)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_save_that_is_cut_off_leaves_the_old_state(tmp_path, monkeypatch, step):
    live, path = fresh(), tmp_path / "state"
    live.save(path)
    live.update(VALUES)

    def die(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, step, die)
    with pytest.raises(KeyboardInterrupt):
        live.save(path)
    assert Live.load(path).rounds == 0


def test_version_1_still_opens_whole(tmp_path):
    """The file holds `fresh()` after the first 200 rows. Never regenerate it: add a migration instead."""
    path = Path(__file__).parents[1] / "data" / "state-v1.json"
    old, new = Live.load(path), fresh()
    old.save(tmp_path / "again")
    assert json.loads((tmp_path / "again").read_text()) == json.loads(path.read_text())
    old.update(VALUES[200:])
    new.update(VALUES)
    assert (old.rounds, old.choice) == (400, new.choice)
    assert old.result()["bob"].cost == pytest.approx(new.result()["bob"].cost, rel=1e-5)


def test_a_table_is_matched_by_name(tmp_path):
    (tmp_path / "t.csv").write_text("c,b,a\n1,2,3\n")
    live = fresh()
    live.update(read_table(tmp_path / "t.csv"))
    assert live.result()["baseline"].cost == 3
