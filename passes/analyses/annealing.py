"""Lowering an order's peak, or its traffic, by many small moves."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence

from rcgc.passes.analyses.dag import Dag

# A position costs this many times more for each extra live value, so peaks dominate.
_STEEPNESS = 1.5
_LONGEST_MOVE = 60
# Nodes on each side of a move, by whose traffic it is judged; and the most that move together.
_SURROUNDINGS, _LONGEST_RUN = 10, 4
_MOVES_BETWEEN_CHECKS = 200


class _Schedule:
    """An order with its live counts, kept current as neighbours swap."""

    def __init__(self, dag: Dag, order: list[int]) -> None:
        self._dag, self.order, self.counts = dag, list(order), dag.live_counts(order)
        self._last_user = {source: node for node in order for source in dag.inputs[node]}

    def swap(self, place: int) -> bool:
        """Exchange this node with the next, unless that one needs it."""
        inputs, (early, late) = self._dag.inputs, self.order[place : place + 2]
        if early in inputs[late]:
            return False
        live = (self.counts[place - 1] if place else 0) + bool(self._dag.users[late])
        for source in inputs[late]:
            if self._last_user[source] == late:
                if source in inputs[early]:
                    self._last_user[source] = early
                else:
                    live -= 1
        self.order[place : place + 2], self.counts[place] = (late, early), live
        return True


def lower_peak(dag: Dag, start: list[int], rng: random.Random, moves: int) -> list[int]:
    """Each move slides one node along the order, and stops it at a place drawn by its cost."""
    schedule, best, peak = _Schedule(dag, start), start, dag.peak(start)
    for move in range(moves):
        temperature = 0.5 * (1 - move / moves) + 0.01
        place, step = rng.randrange(len(start) - 1), rng.choice((-1, 1))
        path: list[int] = []
        cost, choices = 0.0, [(temperature * math.log(rng.expovariate(1) + 1e-300), 0)]
        while len(path) < _LONGEST_MOVE and 0 <= place < len(start) - 1:
            before = schedule.counts[place]
            if not schedule.swap(place):
                break
            cost += _STEEPNESS ** (schedule.counts[place] - peak) - _STEEPNESS ** (before - peak)
            path.append(place)
            choices.append((cost + temperature * math.log(rng.expovariate(1) + 1e-300), len(path)))
            place += step
        for place in reversed(path[min(choices)[1] :]):
            schedule.swap(place)
        if move % 16 == 0 and max(schedule.counts) < peak:
            best, peak = list(schedule.order), max(schedule.counts)
    return best


def _first_place(dag: Dag, order: list[int], run: list[int], place: int) -> int:
    """The earliest to which a run of nodes at `place` may move."""
    needed = {source for node in run for source in dag.inputs[node]}
    first = place
    while first > max(0, place - _LONGEST_MOVE) and order[first - 1] not in needed:
        first -= 1
    return first


def _last_place(dag: Dag, order: list[int], run: list[int], place: int) -> int:
    """The latest, in an order from which the run has been taken."""
    users = {user for node in run for user in dag.users[node]}
    last = place
    while last < min(len(order), place + _LONGEST_MOVE) and order[last] not in users:
        last += 1
    return last


def lower_traffic(
    dag: Dag,
    accesses: Sequence[Sequence[int]],
    start: list[int],
    spilled: Callable[[list[int]], int],
    rng: random.Random,
    moves: int,
) -> list[int]:
    """Each move takes a few consecutive nodes next to another that shares a value with them.

    It stays unless the traffic around it rises. Now and then the whole order is counted.
    """
    order, best, least = list(start), start, spilled(start)
    for move in range(1, moves + 1 if least else 0):
        place = rng.randrange(len(order))
        run = order[place : place + rng.randint(1, _LONGEST_RUN)]
        rest = order[:place] + order[place + len(run) :]
        shared = {value for node in run for value in accesses[node] if value >= 0}
        places = range(_first_place(dag, rest, run, place), _last_place(dag, rest, run, place) + 1)
        beside = [
            new
            for new in places
            if new != place
            and any(
                not shared.isdisjoint(accesses[node]) for node in rest[max(0, new - 1) : new + 1]
            )
        ]
        if beside:
            new = rng.choice(beside)
            trial = rest[:new] + run + rest[new:]
            end = max(new, place) + len(run) + _SURROUNDINGS
            around = slice(max(0, min(new, place) - _SURROUNDINGS), end)
            if spilled(trial[around]) <= spilled(order[around]):
                order = trial
        if move % _MOVES_BETWEEN_CHECKS == 0 or move == moves:
            if (total := spilled(order)) <= least:
                best, least = order, total
            else:
                order = best
    return best
