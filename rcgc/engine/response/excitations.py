"""The lowest excited states, by Davidson's method on a cheap operator with exact anchors."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcgc.engine.response.roots import Problem, Roots, Sides, roots_in
from rcgc.engine.response.subspace import Span, Subspace
from rcgc.engine.surrogates.anchored import Misled

Operator = Callable[[Sides], Sides]

# The residual at the first anchors, which is about the cheap operator's own error. Later ones aim
# this far below the error that is left, and below the user's tolerance.
_ROUGH, _OF_THE_ERROR, _OF_THE_TOLERANCE = 1e-3, 1e-3, 0.3
# A root that is not wanted is followed until its residual is this share of its distance from
# those that are, or this small.
_OF_THE_DISTANCE, _FOR_SPARE_ROOTS = 0.3, 3e-3
# Cheap values may be off by this, plus so many times the largest error that an anchor has shown.
_LEAST_MARGIN, _OF_ERRORS_SEEN, _WIDEST_MARGIN = 1e-3, 3, 0.1
# Each start has this much of a random vector, so that no symmetry is left out, named or not.
_NOISE = 0.1
_MOST_CHEAP_CYCLES, _MOST_ROUNDS = 80, 10
# No product is more exact than this.
_LEAST_RESIDUAL = 1e-10


class Wanted(NamedTuple):
    states: int
    threshold: float
    """Only values above it count."""
    tolerance: float
    most_cycles: int
    """Of exact products."""
    room: float
    """In bytes, for the subspaces."""


class Davidson:
    def __init__(
        self, problem: Problem, exact: Operator, wanted: Wanted, report: Callable[[str], None]
    ) -> None:
        self._problem, self._exact, self._wanted, self._report = problem, exact, wanted, report
        self._spaces = [Subspace(len(problem.diagonal)) for _ in range(problem.sides)]
        self._spare, self._margin = max(3, wanted.states // 2), _LEAST_MARGIN
        self.exact_products = self.cheap_products = self._exact_cycles = 0

    def solve(self, cheap: Operator | None) -> Roots:
        """The wanted roots and their near neighbours, from exact products alone."""
        if cheap is not None:
            try:
                return self._anchored(cheap)
            except (Misled, np.linalg.LinAlgError) as error:
                self._report(f"going on with exact products alone, because {error}")
        self._margin = _LEAST_MARGIN
        for space in self._spaces:
            space.cut(0)
            space.anchors = 0
        self._grow(self._exactly, self._start())
        cycles = self._wanted.most_cycles - self._exact_cycles
        roots, _ = self._iterate(self._exactly, self._wanted.tolerance, cycles)
        return roots.chosen(self._distances(roots.values) < self._margin)

    def _exactly(self, vectors: Sides) -> Sides:
        self._exact_cycles += 1
        self.exact_products += max(map(len, vectors))
        return self._exact(vectors)

    def _start(self) -> Sides:
        """The smallest gaps, and several times as many as are wanted."""
        diagonal, wanted = self._problem.diagonal, self._wanted
        below = np.count_nonzero(diagonal <= wanted.threshold)
        lowest = np.argsort(diagonal, kind="stable")[: below + 2 * wanted.states + 12]
        noise = np.random.default_rng(0).normal(size=(len(lowest), len(diagonal)))
        noise /= 1 + (3 * (diagonal - diagonal[lowest[-1]]).clip(0)) ** 2
        start = _NOISE * noise / np.linalg.norm(noise, axis=1, keepdims=True)
        start[np.arange(len(lowest)), lowest] += 1
        return [start] * self._problem.sides

    def _grow(self, operator: Operator, steps: Sides) -> bool:
        sides = zip(self._spaces, steps, strict=True)
        directions = [space.new_directions(own) for space, own in sides]
        if not any(map(len, directions)):
            return False
        for space, *new in zip(self._spaces, directions, operator(directions), strict=True):
            space.extend(*new)
        return True

    def _distances(self, values: np.ndarray) -> np.ndarray:
        """From the range of the wanted roots."""
        threshold = self._wanted.threshold
        highest = values[values > threshold][: self._wanted.states].max(initial=threshold)
        return np.maximum(threshold - values, values - highest).clip(0)

    def _goals(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """For each root's residual."""
        resolving = np.minimum(_OF_THE_DISTANCE * self._distances(values), _FOR_SPARE_ROOTS)
        return resolving.clip(max(tolerance, _LEAST_RESIDUAL))

    def _followed_roots(self) -> Roots:
        spans = [space.span for space in self._spaces]
        values, weights = self._problem.solve(spans)
        is_passed = (values < self._wanted.threshold) | (self._distances(values) < self._margin)
        end = np.count_nonzero(is_passed) + self._spare
        return roots_in(self._problem, spans, values[:end], [own[:end] for own in weights])

    def _iterate(self, operator: Operator, tolerance: float, cycles: int) -> tuple[Roots, bool]:
        """The roots that are followed, and whether the iterations came to an end."""
        while True:
            roots = self._followed_roots()
            is_open = roots.errors > self._goals(roots.values, tolerance)
            if operator == self._exactly:
                self._report_on(roots)
            if not is_open.any() or cycles <= 0:
                return roots, not is_open.any()
            self._make_room(roots)
            roots_to_move, cycles = roots.chosen(is_open), cycles - 1
            steps = self._problem.steps(roots_to_move)
            if not self._grow(operator, steps) and not self._grow(
                operator, roots_to_move.residuals
            ):
                return roots, True

    def _make_room(self, roots: Roots) -> None:
        # A basis and its images, and their copies while they grow.
        fitting = self._wanted.room / (32 * len(self._problem.diagonal) * self._problem.sides)
        most = np.clip(fitting, 4 * len(roots.values), 100 + 15 * len(roots.values))
        for space, vectors in zip(self._spaces, roots.vectors, strict=True):
            if len(space) - space.anchors > most:
                space.cut(len(space.bring_forward(vectors)))

    def _anchored(self, cheap: Operator) -> Roots:
        def cheaply(vectors: Sides) -> Sides:
            self.cheap_products += max(map(len, vectors))
            images = cheap(vectors)
            if not all(np.isfinite(own).all() for own in images):
                raise Misled("the cheap operator gave a NaN or an infinity")
            return images

        self._grow(cheaply, self._start())
        tolerance, aim = self._wanted.tolerance, _ROUGH
        for _ in range(_MOST_ROUNDS):
            roots, has_ended = self._iterate(cheaply, aim, _MOST_CHEAP_CYCLES)
            if not has_ended:
                raise Misled("the cheap iterations stalled")
            if self._above(roots) < self._wanted.states:
                raise Misled("the cheap operator has too few roots")
            distances = self._distances(roots.values)
            is_near = distances < self._margin
            exact = self._anchor(roots.chosen(is_near))
            self._report_on(exact)
            is_open = exact.errors > self._goals(exact.values, tolerance)
            is_whole = (distances[~is_near] >= self._margin).all()
            is_whole &= self._above(exact) >= self._wanted.states
            if (is_whole and not is_open.any()) or self._exact_cycles >= self._wanted.most_cycles:
                return exact
            left = exact.errors[is_open].max(initial=0)
            aim = max(_OF_THE_TOLERANCE * tolerance, _OF_THE_ERROR * min(left, _ROUGH))
        raise Misled("the anchors converge too slowly")

    def _above(self, roots: Roots) -> int:
        return int(np.count_nonzero(roots.values > self._wanted.threshold))

    def _anchor(self, roots: Roots) -> Roots:
        """The exact roots within the span of these cheap ones. Their errors widen the margin."""
        is_open = ~self._is_settled(roots)
        sides = zip(self._spaces, roots.chosen(is_open).vectors, strict=True)
        directions = [space.bring_forward(own) for space, own in sides]
        if any(map(len, directions)):
            for space, images in zip(self._spaces, self._exactly(directions), strict=True):
                space.anchor(images)
        exact = self._within_anchors(roots)
        errors = np.abs(exact.values - roots.values) if len(exact.values) == len(is_open) else 1
        self._margin = max(
            self._margin, _LEAST_MARGIN + _OF_ERRORS_SEEN * np.max(errors, initial=0)
        )
        if self._margin > _WIDEST_MARGIN:
            raise Misled("the cheap operator's roots are far from the exact ones")
        return exact

    def _is_settled(self, roots: Roots) -> np.ndarray:
        """Whether the anchors give each root well enough already."""
        sides = zip(self._spaces, roots.vectors, strict=True)
        vectors, images = map(list, zip(*(s.anchored_part(own) for s, own in sides), strict=True))
        residuals = self._problem.residuals(roots.values, vectors, images)
        is_held = np.linalg.norm(vectors[0], axis=1) > 0.99 * np.linalg.norm(
            roots.vectors[0], axis=1
        )
        errors = Roots(roots.values, vectors, images, residuals).errors
        goals = self._goals(roots.values, self._wanted.tolerance)
        return np.asarray(is_held & (errors < 0.7 * goals))

    def _within_anchors(self, roots: Roots) -> Roots:
        sides = zip(self._spaces, roots.vectors, strict=True)
        spans = [Span.of(*space.anchored_part(own)) for space, own in sides]
        return roots_in(self._problem, spans, *self._problem.solve(spans))

    def _report_on(self, roots: Roots) -> None:
        worst = roots.errors[self._distances(roots.values) == 0].max(initial=0)
        counts = f"{self.exact_products} exact products and {self.cheap_products} cheap ones"
        self._report(f"after {counts}, the largest residual is {worst:.2g}")


def by_symmetry(problem: Problem, roots: Roots, irreps: np.ndarray) -> Roots:
    """The same roots, each of one irreducible representation. Degenerate ones come mixed."""
    lengths = [np.linalg.norm(own, axis=1, keepdims=True) for own in roots.vectors]
    parts = []
    for irrep in np.unique(irreps):
        scales = [(irreps == irrep) / own for own in lengths]
        sides = zip(roots.vectors, roots.images, scales, strict=True)
        spans = [Span.of(own * scale, images * scale, 0.3) for own, images, scale in sides]
        if all(len(span.basis) for span in spans):
            parts.append(roots_in(problem, spans, *problem.solve(spans)))
    return Roots.joined(parts)
