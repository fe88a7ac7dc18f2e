"""What a warm start takes over from the last run on the same net object."""

import weakref
from dataclasses import dataclass

from pandapower import pandapowerNet

from pandapower_cc.method.warm_start import Precedent
from pandapower_cc.solvers.ipopt import IpoptSolver


@dataclass
class Memory:
    """Arrays only: a reference to the net would keep it alive."""

    precedent: Precedent | None = None
    solver: IpoptSolver | None = None


# Kept beside the net, not in it, because a solver can be neither copied nor saved.
_memories: dict[int, Memory] = {}


def memory_of(net: pandapowerNet) -> Memory:
    if id(net) not in _memories:
        _memories[id(net)] = Memory()
        weakref.finalize(net, _memories.pop, id(net))
    return _memories[id(net)]
