"""The forecast errors ω."""

from dataclasses import dataclass, replace
from functools import cached_property

from scipy import sparse

from pandapower_cc.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """Errors of single sources, in MW or Mvar, and where they enter the grid.

    Their covariance is `diag(own_std²) + factors @ factors.T`, so no matrix over all buses
    is ever dense.
    """

    injection: sparse.csc_array
    """Per-unit power injected into [P at each bus, Q at each bus] by one MW of each error."""
    mean: Floats
    own_std: Floats
    factors: Floats

    @cached_property
    def size(self) -> Floats:
        """Roughly, the root mean square of the error in P and in Q at each bus."""
        square = self.own_std**2 + (self.factors**2).sum(axis=1) + self.mean**2
        return (self.injection.power(2) @ square) ** 0.5

    @cached_property
    def own_columns(self) -> sparse.csc_array:
        """The injections of one standard deviation of each independent error, a column each."""
        return sparse.csc_array(self.injection * self.own_std)[:, self.own_std > 0]

    def scaled(self, factor: float) -> "ForecastErrors":
        return replace(self, injection=self.injection * factor)
