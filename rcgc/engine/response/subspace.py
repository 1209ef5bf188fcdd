"""A growing subspace, and what a symmetric operator does to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

# A unit vector adds a direction if more than this is left of it outside the subspace.
_NEW = 1e-6


class Span(NamedTuple):
    """Orthonormal rows, their images under the operator, and the operator between them."""

    basis: np.ndarray
    images: np.ndarray
    matrix: np.ndarray

    @staticmethod
    def of(vectors: np.ndarray, images: np.ndarray, least: float = _NEW) -> Span:
        """From any vectors. Directions in which they are shorter than `least` are left out."""
        mixing = _orthonormalising(vectors, least)
        basis, images = mixing @ vectors, mixing @ images
        return Span(basis, images, _symmetrised(basis @ images.T))


def _symmetrised(matrix: np.ndarray) -> np.ndarray:
    return np.asarray((matrix + matrix.T) / 2)


def _orthonormalising(vectors: np.ndarray, least: float) -> np.ndarray:
    squares, directions = np.linalg.eigh(vectors @ vectors.T)
    is_kept = squares > least**2
    return np.asarray((directions[:, is_kept] / np.sqrt(squares[is_kept])).T)


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300))


class Subspace:
    """Its first rows are the `anchors`, whose images are exact.

    The other rows' images are a cheap operator's, but for their parts along the anchors, which
    symmetry gives. That is the subspace projected approximate matrix of Shepard and others (2001).
    """

    def __init__(self, size: int) -> None:
        self.span = Span(np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, 0)))
        self.anchors = 0

    def __len__(self) -> int:
        return len(self.span.basis)

    def new_directions(self, vectors: np.ndarray) -> np.ndarray:
        basis, directions = self.span.basis, _normalised(vectors)
        # The second round removes the rounding that the first has magnified.
        for least in (_NEW, 0.5):
            directions = directions - (directions @ basis.T) @ basis
            directions = _orthonormalising(directions, least) @ directions
        return directions

    def extend(self, directions: np.ndarray, images: np.ndarray) -> None:
        old, images = self.span, self._agreeing_with_anchors(directions, images)
        border, corner = images @ old.basis.T, _symmetrised(images @ directions.T)
        matrix = np.block([[old.matrix, border.T], [border, corner]])
        self.span = Span(
            np.vstack([old.basis, directions]), np.vstack([old.images, images]), matrix
        )

    def _agreeing_with_anchors(self, directions: np.ndarray, images: np.ndarray) -> np.ndarray:
        anchors, exact = self.span.basis[: self.anchors], self.span.images[: self.anchors]
        return np.asarray(images + (directions @ exact.T - images @ anchors.T) @ anchors)

    def bring_forward(self, vectors: np.ndarray) -> np.ndarray:
        """Turns the rows after the anchors, and returns the first ones, which complete these."""
        (basis, images, matrix), rest = self.span, slice(self.anchors, None)
        outside = _normalised(vectors) @ basis[rest].T
        turn, lengths, _ = np.linalg.svd(outside.T)
        basis[rest], images[rest] = turn.T @ basis[rest], turn.T @ images[rest]
        whole = scipy.linalg.block_diag(np.eye(self.anchors), turn)
        matrix[:] = whole.T @ matrix @ whole
        return np.array(basis[rest][: np.count_nonzero(lengths > 1e-13)])

    def anchor(self, exact: np.ndarray) -> None:
        """Takes the exact images of the rows that were brought forward."""
        (basis, images, matrix), start = self.span, self.anchors
        self.anchors = end = start + len(exact)
        images[start:end] = exact
        images[end:] = self._agreeing_with_anchors(basis[end:], images[end:])
        matrix[start:end] = exact @ basis.T
        matrix[:, start:end] = matrix[start:end].T

    def cut(self, further: int) -> None:
        """Keeps the anchors, and this many further rows."""
        (basis, images, matrix), end = self.span, self.anchors + further
        self.span = Span(basis[:end].copy(), images[:end].copy(), matrix[:end, :end].copy())

    def anchored_part(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the anchors hold of these vectors, and its exact images."""
        anchors = self.span.basis[: self.anchors]
        weights = vectors @ anchors.T
        return weights @ anchors, weights @ self.span.images[: self.anchors]
