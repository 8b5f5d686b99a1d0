"""Cache policies in plain Python. Each returns the outcome of every request."""

import functools
import math
from collections import OrderedDict

import numpy as np

from bob_jax.paging import FREE, HIT


def replay(requests, outcomes, size):
    """Check that the outcomes describe a real cache, and return which requests missed."""
    cache = set()
    for page, outcome in zip(list(requests), outcomes.tolist(), strict=True):
        assert (outcome == HIT) == (page in cache)
        assert outcome != FREE or len(cache) < size
        if outcome >= 0:
            cache.remove(outcome)
        cache.add(page)
    return (outcomes != HIT).astype(int)


def ranked(requests, size, priority):
    """Evicts the least `priority(time, page, its last priority if cached)`."""
    cache, outcomes = {}, []
    for time, page in enumerate(requests):
        outcomes.append(HIT if page in cache else FREE if len(cache) < size else min(cache, key=cache.get))
        cache.pop(outcomes[-1], None)
        cache[page] = priority(time, page, cache.get(page))
    return outcomes


def lru(requests, size):
    return ranked(requests, size, lambda time, page, last: time)


def fifo(requests, size):
    return ranked(requests, size, lambda time, page, last: time if last is None else last)


def lfu(requests, size):
    return ranked(requests, size, lambda time, page, last: (last[0] + 1 if last else 1, time))


def perturbed(requests, size, period, noise):
    cache, outcomes = set(), []
    for time, page in enumerate(requests):
        seen = list(requests[time - time % period : time])
        weakest = min(cache, key=lambda each: (seen.count(each) + noise[each], each), default=None)
        outcomes.append(HIT if page in cache else FREE if len(cache) < size else weakest)
        cache = cache - {outcomes[-1]} | {page}
    return outcomes


def sieve(requests, size):
    queue, visited, hand, outcomes = [], set(), 0, []
    for page in requests:
        if page in queue:
            visited.add(page)
            outcomes.append(HIT)
            continue
        outcomes.append(FREE)
        if len(queue) == size:
            while queue[hand] in visited:
                visited.remove(queue[hand])
                hand = (hand + 1) % size
            outcomes[-1] = queue.pop(hand)
            hand = 0 if hand == len(queue) else hand
        queue.append(page)
    return outcomes


def _oldest(queue):
    return queue.popitem(last=False)


def s3fifo(requests, size):
    small, main, ghost, outcomes = OrderedDict(), OrderedDict(), OrderedDict(), []
    small_size = max(size // 10, 1)
    for page in requests:
        if page in small or page in main:
            home = small if page in small else main
            home[page] = min(home[page] + 1, 3)
            outcomes.append(HIT)
            continue
        returning, full, victim = ghost.pop(page, False), len(small) + len(main) == size, FREE
        from_main = len(main) > size - small_size
        while full and victim == FREE:
            from_main = from_main or not small
            candidate, uses = _oldest(main if from_main else small)
            if uses >= (1 if from_main else 2):
                main[candidate] = uses - 1 if from_main else 0
            else:
                victim = candidate
                if not from_main:
                    ghost[candidate] = True
        if len(ghost) > size * 9 // 10:
            _oldest(ghost)
        (main if returning or (not full and len(small) >= small_size) else small)[page] = 0
        outcomes.append(victim)
    return outcomes


def arc(requests, size):
    once, twice, once_ghost, twice_ghost, target, outcomes = [], [], [], [], 0, []

    def replace(page):
        recent = once and (len(once) > target or (page in twice_ghost and len(once) == target))
        source, ghosts = (once, once_ghost) if recent or not twice else (twice, twice_ghost)
        ghosts.append(source.pop(0))
        return ghosts[-1]

    for page in requests:
        queues = [once, twice, once_ghost, twice_ghost]
        home, outcome = next((queue for queue in queues if page in queue), None), FREE
        if home is once or home is twice:
            outcome = HIT
        elif home is not None:
            gain = (
                max(len(twice_ghost) / len(once_ghost), 1)
                if home is once_ghost
                else -max(len(once_ghost) / len(twice_ghost), 1)
            )
            target = min(max(np.float32(target) + np.float32(gain), 0), size)  # rounding decides its ties
            outcome = replace(page)
        elif len(once) == size:
            outcome = once.pop(0)
        elif sum(map(len, queues)) >= size:
            if len(once) + len(once_ghost) == size:
                once_ghost.pop(0)
            elif sum(map(len, queues)) == 2 * size:
                twice_ghost.pop(0)
            outcome = replace(page)
        if home is not None:
            home.remove(page)
        (once if home is None else twice).append(page)
        outcomes.append(outcome)
    return outcomes


def fewest_misses(requests, size):
    @functools.cache
    def best(time, cache):
        if time == len(requests):
            return 0
        page = requests[time]
        if page in cache:
            return best(time + 1, cache)
        rests = [cache] if len(cache) < size else [cache - {victim} for victim in cache]
        return 1 + min((best(time + 1, rest | {page}) for rest in rests), default=math.inf)

    return best(0, frozenset())
