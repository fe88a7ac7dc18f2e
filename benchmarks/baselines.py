"""What the product is timed against. Nothing here imports it.

(a) One cold deterministic AC OPF of a MATPOWER case: vectorised CasADi MX, stock IPOPT options.
(b) The textbook fixed point on top of it: cold solves, and one linear solve per column of Σ.
"""

import casadi as ca
import numpy as np
from matpowercaseframes import CaseFrames
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.stats import norm


class Case:
    """A case file's tables in per unit. Reading it is not timed."""

    def __init__(self, path):
        case = CaseFrames(str(path))
        self.base, self.bus = case.baseMVA, case.bus
        self.gen = case.gen[case.gen.GEN_STATUS > 0]
        self.branch = case.branch[case.branch.BR_STATUS > 0]
        self.cost = case.gencost.to_numpy(float)[: len(case.gen)][case.gen.GEN_STATUS > 0, 4:7]
        position = dict(zip(case.bus.BUS_I, range(len(case.bus)), strict=True))
        self.at = self.gen.GEN_BUS.map(position).to_numpy()
        self.ends = [self.branch[end].map(position).to_numpy() for end in ("F_BUS", "T_BUS")]
        self.reference = int(np.flatnonzero(case.bus.BUS_TYPE == 3)[0])


def _incidence(at, n_bus):
    return ca.DM(sparse.csc_matrix((np.ones(len(at)), (at, np.arange(len(at)))), (n_bus, len(at))))


class Opf:
    """Variables [va, vm, p, q]; constraints [P balance, Q balance, squared flows of rated ends]."""

    def __init__(self, case: Case):
        self.case, bus, gen, base = case, case.bus, case.gen, case.base
        n, g = len(bus), len(gen)
        self.x = ca.MX.sym("x", 2 * n + 2 * g)
        va, vm, p, q = ca.vertsplit(self.x, [0, n, 2 * n, 2 * n + g, 2 * n + 2 * g])
        active = (bus.PD.to_numpy() + bus.GS.to_numpy() * vm**2) / base - _incidence(case.at, n) @ p
        reactive = (bus.QD.to_numpy() - bus.BS.to_numpy() * vm**2) / base - _incidence(
            case.at, n
        ) @ q
        rated, flows = np.flatnonzero(case.branch.RATE_A > 0).tolist(), []
        for at, (flow_p, flow_q) in zip(case.ends, self._flows(va, vm), strict=True):
            active, reactive = (
                active + _incidence(at, n) @ flow_p,
                reactive + _incidence(at, n) @ flow_q,
            )
            flows.append((flow_p**2 + flow_q**2)[rated])
        self.g = ca.vertcat(active, reactive, *flows)
        cost = ca.sum1(
            case.cost[:, 0] * (base * p) ** 2 + case.cost[:, 1] * base * p + case.cost[:, 2]
        )
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self.solver = ca.nlpsol("opf", "ipopt", {"x": self.x, "f": cost, "g": self.g}, options)
        self.start = np.r_[np.radians(bus.VA), bus.VM, gen.PG / base, gen.QG / base]
        self.lower = np.r_[np.full(n, -np.inf), bus.VMIN, gen.PMIN / base, gen.QMIN / base]
        self.upper = np.r_[np.full(n, np.inf), bus.VMAX, gen.PMAX / base, gen.QMAX / base]
        self.lower[case.reference] = self.upper[case.reference] = self.start[case.reference]
        self.rating = np.tile(case.branch.RATE_A.to_numpy()[rated] / base, 2)

    def _flows(self, va, vm):
        branch, (f, t) = self.case.branch, (end.tolist() for end in self.case.ends)
        y = 1 / (branch.BR_R + 1j * branch.BR_X).to_numpy()
        tap = np.where(branch.TAP == 0, 1, branch.TAP) * np.exp(
            1j * np.radians(branch.SHIFT.to_numpy())
        )
        own, across = y + 0.5j * branch.BR_B.to_numpy(), va[f] - va[t]
        cos, sin = vm[f] * vm[t] * ca.cos(across), vm[f] * vm[t] * ca.sin(across)
        for v, shunt, mutual, sign in (
            (vm[f], own / abs(tap) ** 2, -y / tap.conj(), 1),
            (vm[t], own, -y / tap, -1),
        ):
            yield (
                shunt.real * v**2 + mutual.real * cos + sign * mutual.imag * sin,
                -shunt.imag * v**2 - mutual.imag * cos + sign * mutual.real * sin,
            )

    def solve(self, margins=0.0, flow_margins=0.0):
        """The variables and the cost, from the case's operating point."""
        zeros = np.zeros(2 * len(self.case.bus))
        found = self.solver(
            x0=self.start,
            lbx=self.lower + margins,
            ubx=self.upper - margins,
            lbg=np.r_[zeros, np.full(len(self.rating), -np.inf)],
            ubg=np.r_[zeros, (self.rating - flow_margins) ** 2],
        )
        if not self.solver.stats()["success"]:
            raise RuntimeError(self.solver.stats()["return_status"])
        return found["x"].full().ravel(), float(found["f"])


def deterministic(case: Case) -> float:
    return Opf(case).solve()[1]


def textbook(case: Case) -> float:
    """The cost under the paper's settings."""
    opf, n = Opf(case), len(case.bus)
    jacobian = ca.Function("jacobian", [opf.x], [opf.g, ca.jacobian(opf.g, opf.x)])
    tolerance = np.where(np.arange(len(opf.start)) < 2 * n, 1e-5, 1e-3)
    gamma_g = (n > 30) / (n - len(set(case.at))) ** 2
    margins, flow_margins = np.zeros(len(opf.start)), np.zeros(len(opf.rating))
    for _ in range(50):
        x, cost = opf.solve(margins, flow_margins)
        values, matrix = jacobian(x)
        std, flow_std = _deviations(opf, matrix.sparse())
        std[2 * n : 2 * n + len(case.gen)] = 0.0
        new = np.minimum(norm.isf(0.1) * std, 0.4999 * (opf.upper - opf.lower))
        flow = np.sqrt(np.maximum(values.full().ravel()[2 * n :], 1e-12))
        flow_margins = gamma_g * norm.isf(0.2) * flow_std / (2 * flow)
        if (abs(new - margins) <= tolerance).all():
            return cost
        margins = new
    raise RuntimeError("no fixed point")


def _deviations(opf: Opf, matrix):
    """Of the variables and the squared flows, for errors of 1/N p.u. in every balance."""
    case = opf.case
    n, g = len(case.bus), len(case.gen)
    span = (case.gen.QMAX - case.gen.QMIN).to_numpy().clip(0, 1e9)
    total = np.bincount(case.at, span, n)
    # x holds the balancing power in place of the reference angle, and Q in place of a held vm.
    free = np.r_[np.arange(n) != case.reference, total == 0]
    slack = np.flatnonzero(case.at == case.reference)[0]
    values = np.r_[free, np.arange(g) == slack, span / np.maximum(total[case.at], 1e-30)]
    columns = np.r_[np.arange(2 * n), np.full(g, case.reference), n + case.at]
    variables = sparse.csr_matrix((values, (np.arange(len(values)), columns)))
    by_x = (matrix @ variables).tocsr()
    factors, outputs = (
        splu(by_x[: 2 * n].tocsc()),
        sparse.vstack([variables, by_x[2 * n :]]).tocsr(),
    )
    variance = np.zeros(outputs.shape[0])
    for column in range(2 * n):
        variance += (outputs @ factors.solve(np.eye(1, 2 * n, column)[0] / n)) ** 2
    return np.split(np.sqrt(variance), [len(values)])
