"""Margins and probabilities with what the AC power flows add to the linear ones."""

from functools import cached_property

import numpy as np

from pandapower_cc.margins.reformulation import Quantiles, Reformulation
from pandapower_cc.margins.response import Response
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.correction import Sample


class ShiftedReformulation:
    """For limits whose response is as good as straight: the distribution only moves."""

    def __init__(self, linear: Reformulation, shift: Floats) -> None:
        self._linear = linear
        self._shift = shift

    @property
    def scale(self) -> Floats:
        return self._linear.scale

    def margins(self, epsilon: Floats) -> Floats:
        return self._linear.margins(epsilon) + self._shift

    def probability(self, headroom: Floats) -> Floats:
        return self._linear.probability(headroom - self._shift)


class AcReformulation:
    """The sample's rows take quantiles of their AC deviations; `others` serves the rest.

    The AC deviation is the linear one at this point, plus the residual that was measured nearby.
    So margins follow the dispatch without new power flows.
    """

    def __init__(self, response: Response, others: Reformulation, sample: Sample) -> None:
        self._response = response
        self._others = others
        self._sample = sample
        distribution = response.problem.distribution
        linear = response.deviations(sample.rows, sample.scenarios)
        self._linear = Quantiles(linear, distribution, sample.stretch)
        self._ac = Quantiles(linear + sample.residuals, distribution, sample.stretch)

    @cached_property
    def scale(self) -> Floats:
        rows = self._sample.rows
        scale = self._others.scale.copy()
        epsilon = self._response.limits.epsilon[rows]
        spread = np.maximum(np.maximum(self._response.std, scale)[rows], self._ac.halving(epsilon))
        scale[rows] = self._ac.scale(epsilon, spread)
        return scale

    def margins(self, epsilon: Floats) -> Floats:
        rows = self._sample.rows
        margins = self._others.margins(epsilon)
        sampled = self._ac.margins(epsilon[rows]) + self._sampling_error(margins, epsilon)
        # Where hardly a scenario has a power flow, the sample says nothing about a limit.
        margins[rows] = np.where(np.isfinite(sampled), sampled, margins[rows])
        return margins

    def probability(self, headroom: Floats) -> Floats:
        rows = self._sample.rows
        probability = self._others.probability(headroom)
        edge = (headroom + self._response.noise)[rows] - self._own_sampling_error
        counted = self._ac.probability(edge)
        # Beyond the last scenario the count says no more, but the linear tail does.
        last = self._ac.deviations.max(axis=1)
        beyond = headroom.copy()
        beyond[rows] -= np.nan_to_num(last - self._linear.deviations.max(axis=1), neginf=0.0)
        far = np.minimum(self._others.probability(beyond)[rows], self._resolution)
        probability[rows] = np.where(edge >= last, far, counted)
        return probability

    @cached_property
    def _resolution(self) -> float:
        """The most that the risk of a limit can be taken to be if no scenario breaks it."""
        distribution = self._response.problem.distribution
        sample = self._sample
        one = np.array(0 if distribution.name == "empirical" else 1)
        return float(distribution.probability(one, len(sample.scenarios), sample.stretch))

    @cached_property
    def _own_sampling_error(self) -> Floats:
        epsilon = self._response.limits.epsilon
        return self._sampling_error(self._others.margins(epsilon), epsilon)

    def _sampling_error(self, exact: Floats, epsilon: Floats) -> Floats:
        """A control variate: the linear margins are known, so their error in this sample is too."""
        rows = self._sample.rows
        return self._sample.likeness * (exact[rows] - self._linear.margins(epsilon[rows]))
