"""A polynomial that predicts the AC residual of every scenario from those of a few.

It only decides which scenarios need a power flow. Where it fits badly, more of them get one.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.forecast import ForecastErrors

_WEIGHT_BY_DEGREE = {1: 0.2, 2: 1.0, 3: 0.2, 4: 0.03}
"""A residual is mainly quadratic. It has a linear part only by way of the cubic one."""

_LEAST_WEIGHT = 0.01
"""Lighter terms add more noise than they explain. Many small errors leave none but the constant."""

_MOST_TERMS = 80
"""It bounds the memory and time of a fit: each term holds a value for every scenario."""

_DRAWS_PER_TERM = 3
"""A fit takes one shared term for so many power flows, so that it stays overdetermined."""

_RANK_CUTOFF = 1e-6
"""The shared terms count as dependent where a singular value is below this part of the largest."""

_RIDGE = 1e-4
"""Drops an own term that the shared ones already hold, as with one error alone."""

_LEAST_FREEDOM = 0.05
"""The floor on 1 - leverage: a leave-one-out error is at most 20 times the fit's own."""


class Surrogate:
    """In the errors' principal components, and in each row's own linear deviation."""

    def __init__(self, errors: ForecastErrors, scenarios: Floats) -> None:
        directions, variances = errors.principal_components()
        self._shares = variances / np.sum(errors.std**2)
        weights = (directions / np.sqrt(variances)).T.astype(scenarios.dtype)
        centre = weights @ errors.mean
        self._scores = (weights @ scenarios.T - centre[:, None]).astype(np.float32)
        """Each principal component, in its standard deviations: shape (components, scenarios)."""

    @cached_property
    def coordinates(self) -> Floats:
        """Each scenario's components, weighted by their size: shape (scenarios, components)."""
        return self._scores.T * np.sqrt(self._shares).astype(np.float32)

    @cached_property
    def _terms(self) -> Floats:
        """Shape (terms, scenarios), the weightiest first."""
        ranked = sorted(self._weighted_terms(), key=lambda term: -term[0])[:_MOST_TERMS]
        terms = np.ones((len(ranked), self._scores.shape[1]), np.float32)
        for term, (_, components) in zip(terms, ranked, strict=True):
            for component in components:
                term *= self._scores[component]
        return terms

    def _weighted_terms(self) -> Iterator[tuple[float, tuple[int, ...]]]:
        """Each monomial's weight, and the components that it multiplies. The constant is first."""
        yield np.inf, ()
        sizes = np.sqrt(self._shares).tolist()
        for degree, weight in _WEIGHT_BY_DEGREE.items():
            for components in combinations_with_replacement(range(len(sizes)), degree):
                product = weight
                for component in components:
                    product *= sizes[component]
                if product >= _LEAST_WEIGHT:
                    yield product, components

    def fit(self, linear: Floats, known: Ints, residuals: Floats) -> tuple[Floats, Floats]:
        """Least squares through the `residuals` of the `known` scenarios, for each row.

        `linear` has shape (rows, scenarios), and so has the prediction. The second result is its
        error at each known scenario if that one is left out of the fit: shape (rows, known).
        """
        terms = self._terms[: max(len(known) // _DRAWS_PER_TERM, 1)]
        size = np.abs(linear[:, known]).max(axis=1, keepdims=True) + np.float32(1e-20)
        own = linear / size
        at_known = np.stack([own[:, known], own[:, known] ** 2], axis=2).astype(float)
        shared_at_known = terms[:, known].T.astype(float)
        shared, of_own, errors = _least_squares(shared_at_known, at_known, residuals)
        slope, bend = of_own.astype(np.float32).T[:, :, None]
        return shared.astype(np.float32) @ terms + own * (slope + bend * own), errors


def _least_squares(shared: Floats, own: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Coefficients of both kinds of terms, and the leave-one-out errors.

    Shapes: `shared` (draws, terms), `own` (rows, draws, 2), `values` (rows, draws). The shared
    terms are projected out once for all rows (Frisch and Waugh).
    """
    basis, singular, turn = np.linalg.svd(shared, full_matrices=False)
    kept = singular > _RANK_CUTOFF * singular[0]
    basis = basis[:, kept]
    singular = singular[kept]
    turn = turn[kept]
    rest = own - basis @ (basis.T @ own)
    inverse = np.linalg.inv(rest.transpose(0, 2, 1) @ rest + _RIDGE * np.eye(2))
    solver = rest @ inverse
    of_own = np.einsum("rdk,rd->rk", solver, values)
    left = values - np.einsum("rdk,rk->rd", own, of_own)
    projected = left @ basis
    leverage = (basis**2).sum(axis=1) + (solver * rest).sum(axis=2)
    errors = (left - projected @ basis.T) / np.maximum(1 - leverage, _LEAST_FREEDOM)
    return (projected / singular) @ turn, of_own, errors
