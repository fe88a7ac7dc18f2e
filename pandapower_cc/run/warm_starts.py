"""What a warm start takes over from the last run on the same net object."""

import weakref
from dataclasses import dataclass, field

from pandapower import pandapowerNet

from pandapower_cc.method.warm_start import WarmStart
from pandapower_cc.solvers.ipopt import IpoptSolver


@dataclass
class WarmStartCache:
    """Arrays only: a reference to the net would keep it alive."""

    warm_start: WarmStart | None = None
    solver: IpoptSolver | None = None
    backend: str = IpoptSolver.name
    """That of the last solve."""
    binding: set[tuple[str, int]] = field(default_factory=set)
    """The outages that did, by table and index."""


# Kept beside the net, not in it, because a solver can be neither copied nor saved.
_caches: dict[int, WarmStartCache] = {}


def cache_of(net: pandapowerNet) -> WarmStartCache:
    if id(net) not in _caches:
        _caches[id(net)] = WarmStartCache()
        weakref.finalize(net, _caches.pop, id(net))
    return _caches[id(net)]
