import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bob_jax import InputError, paging
from bob_jax.analysis import bounds
from bob_jax.core.numerics import next_uses
from bob_jax.paging import HIT, simulate
from bob_jax.paging.memory import Memory, with_spares
from bob_jax.paging.policies.rules import perturbed_leader
from tests.paging import references
from tests.sequences import zipf

POLICIES = {
    "lru": paging.LRU,
    "fifo": paging.FIFO,
    "lfu": paging.LFU,
    "sieve": paging.SIEVE,
    "s3fifo": paging.S3FIFO,
    "arc": paging.ARC,
}


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.slow
def test_every_eviction_matches_plain_python(name):
    for seed, size, rounds in [(0, 1, 500), (1, 2, 500), (2, 7, 3000), (3, 16, 3000), (4, 11, 70_000)]:
        requests = (zipf(seed, rounds, 60) + np.arange(rounds) // 400 % 50).tolist()
        assert simulate(POLICIES[name](), requests, size).tolist() == getattr(references, name)(requests, size)


@pytest.mark.slow
def test_the_perturbed_leader_matches_plain_python(key):
    requests, policy = zipf(0, 1500, 30), paging.PerturbedLeader(100, 5, key)
    wanted = references.perturbed(requests.tolist(), 6, 100, policy.hints(np.arange(30), 0).tolist())
    assert simulate(policy, requests, 6).tolist() == wanted


def test_the_perturbed_leader_has_its_regret_bound(key):
    size, period = 4, 8192
    turns = np.arange(period)
    for requests in (turns % (size + 1), zipf(0, period, 12, 1.5), np.where(turns < 300, 8 + turns % 4, turns % 4)):
        misses = np.mean(
            [
                (simulate(perturbed_leader(size, period, each), requests, size) != HIT).sum()
                for each in jax.random.split(key, 8)
            ]
        )
        assert misses - paging.best_fixed(requests, size) <= bounds.perturbed_leader(size, period)


def test_marking_evicts_only_unmarked_pages(key):
    requests, size, marked = zipf(0, 3000, 20), 5, set()
    outcomes = simulate(paging.Marking(key), requests, size)
    references.replay(requests, outcomes, size)
    for page, outcome in zip(requests, outcomes, strict=True):
        marked = {page} if len(marked | {page}) > size else marked | {page}
        assert outcome not in marked


def test_marking_pays_the_harmonic_number_on_a_loop(key):
    size, requests = 8, np.arange(60_000) % 9
    ratio = (simulate(paging.Marking(key), requests, size) != HIT).sum() / paging.offline_optimum(requests, size)
    assert ratio == pytest.approx(sum(1 / i for i in range(1, size + 1)), rel=0.02)


def test_decayed_counts_keep_a_hot_page_through_a_scan_and_then_let_it_go():
    warm = np.column_stack([np.zeros(20, int), 1 + np.arange(20)]).ravel()
    for scan, kept in [(6, True), (60, False)]:
        assert (simulate(paging.DecayedCount(1.0), [*warm, *range(100, 100 + scan), 0], 4)[-1] == HIT) == kept


@given(st.lists(st.integers(0, 5), min_size=1, max_size=14), st.integers(1, 4))
def test_belady_against_brute_force(requests, size):
    assert paging.offline_optimum(requests, size) == references.fewest_misses(tuple(requests), size)


def test_true_predictions_are_belady():
    requests = zipf(0, 2000, 50)
    outcomes = simulate(paging.Predictions(next_uses(requests) + 0.5), requests, 8)
    assert references.replay(requests, outcomes, 8).sum() == paging.offline_optimum(requests, 8)


def test_the_best_fixed_cache_on_every_window():
    assert paging.best_fixed([0, 1, 0, 2, 0, 1, 3], 2) == 4
    requests = zipf(0, 120, 9)
    for length, found in zip([1, 7, 120], paging.Paging(3, 9)._best_by_window(requests, [1, 7, 120]), strict=True):
        assert found.tolist() == [paging.best_fixed(requests[t : t + length], 3) for t in range(121 - length)]


@pytest.mark.parametrize(("requests", "size"), [([], 1), ([0.5], 1), ([-1], 1), ([2**30], 1), ([0], 0), ([0], 1.5)])
def test_bad_input(requests, size):
    with pytest.raises(InputError):
        simulate(paging.LRU(), requests, size)


def test_a_loop_whose_value_turns_from_whole_to_real_reads_its_own_writes():
    @jax.jit
    def total(numbers):
        memory = Memory(with_spares({"numbers": numbers}))

        def halve_the_next(value):
            place, total = value
            memory["numbers", place] = 7
            return place + 1, total + memory["numbers", place + 1].astype(float) / 2

        return memory.loop(lambda value: value[0] < 3, halve_the_next, (0, 0))[1], memory.state["numbers"][:4]

    halves, numbers = total(np.arange(4, dtype=np.int32))
    assert halves == (1 + 2 + 3) / 2
    assert numbers.tolist() == [7, 7, 7, 3]


def test_the_test_of_a_loop_reads_what_the_body_has_written():
    """This is the hand of CLOCK, which clears marks until it meets a page that has none."""

    def sweep(marks):
        memory = Memory(with_spares({"marks": marks, "hand": 0}))

        def clear(turns):
            memory["marks", memory["hand"]] = False
            memory["hand"] = (memory["hand"] + 1) % 4
            return turns + 1

        turns = memory.loop(lambda turns: memory["marks", memory["hand"]] & (turns < 9), clear, 0)
        return turns, memory["hand"], memory.state["marks"][:4]

    marks = np.array([[1, 1, 0, 1], [1, 1, 1, 1], [0, 1, 1, 1]], bool)
    turns, hands, left = jax.jit(jax.vmap(sweep))(marks)
    assert (turns.tolist(), hands.tolist(), left.sum(1).tolist()) == ([2, 4, 0], [2, 0, 0], [1, 0, 3])
    assert jax.jit(sweep)(marks[1])[0] == 4
