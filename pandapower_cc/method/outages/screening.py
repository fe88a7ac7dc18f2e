"""How every outage stands at one dispatch.

Each gets an AC power flow. Its margins are first estimated from the intact grid's, and computed
only if the estimate cannot vouch for it.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.outages.findings import (
    Estimate,
    Finding,
    estimated,
    no_power_flow,
    of_risk,
)
from pandapower_cc.method.outages.state import OutageState, settled_after
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.outage import Aftermath, Contingencies, Outage, aftermath, with_set_points
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.sensitivity.jacobian import SingularJacobian
from pandapower_cc.sensitivity.outage_flows import Bridges, OutageFlows

_DRAWS = 48
"""From which the deviation of a lost branch's flow is estimated, to about 10 %."""

_ADDED = 2.0
"""The factor on the deviation that an outage adds, which covers that and any tail's shape."""

_SHIFTED = 0.25
"""A margin may grow by this part of its quantity's change, and by half at most."""

_CHECKED_WITHIN = 2.0
"""An outage gets the nonlinear check if some headroom is below so many margins."""


@dataclass(frozen=True, eq=False)
class Screen:
    """Serves one dispatch. Findings are by the number of the outage."""

    step: int
    intact: Problem
    dispatch: Point
    cases: Contingencies
    check: Callable[[Risk], Risk]
    done: Callable[[int], object]
    """Is told of each so many outages."""

    def all(self, states: Mapping[int, OutageState]) -> dict[int, Finding]:
        """By estimates and linear margins. `states` are inside the OPF."""
        plain = [number for number in self._plain_outages() if number not in states]
        findings = dict(self._estimates(np.array(plain, np.int64)))
        for number in range(len(self.cases.outages)):
            if number not in findings:
                found = self.exact(number, states.get(number), confirmed=False)
                findings[number] = replace(found, certain=not found.solved)
        self.done(len(findings) - len(plain))
        return findings

    def confirmed(
        self, findings: dict[int, Finding], states: Mapping[int, OutageState]
    ) -> dict[int, Finding]:
        """With checked margins of their own, for the outages that no estimate vouches for."""
        confirmed = dict(findings)
        for number in (number for number, found in findings.items() if not found.certain):
            confirmed[number] = self.exact(number, states.get(number), confirmed=True)
            self.done(1)
        return confirmed

    def state(self, number: int, before: OutageState | None = None) -> OutageState | None:
        """The outage at this dispatch, with the redispatch of `before`. None if nothing balances."""
        after = aftermath(self.intact, self.cases, self.cases.outages[number])
        if after is None:
            return None
        moves = before.moves if before else np.zeros(len(self.dispatch.p))
        problem, point = settled_after(after, self.intact.opf, self.dispatch, moves)
        start = point or after.start(self.dispatch, moves)
        lenient = np.zeros(len(after.rows), bool)
        solved = point is not None
        return OutageState(self.step, number, after, problem, start, moves, lenient, solved)

    def exact(self, number: int, before: OutageState | None, confirmed: bool) -> Finding:
        """By a power flow and margins of its own."""
        state = self.state(number, before)
        if state is None:
            return no_power_flow(np.zeros(0, np.int64))
        risk = Risk(state.problem, state.point)
        if before and not before.lenient.any():
            problem = replace(state.problem, correction=before.problem.correction)
            risk = Risk(problem, state.point, before.applied)
        with suppress(SingularJacobian):
            if state.has_power_flow:
                after = state.aftermath
                return of_risk(self._checked(risk, after) if confirmed else risk, after)
        return no_power_flow(np.flatnonzero(state.aftermath.dead))

    @cached_property
    def reference(self) -> tuple[Risk, Aftermath]:
        """The intact grid under the limits that apply after an outage."""
        after = aftermath(self.intact, self.cases, Outage())
        assert after is not None
        problem = with_set_points(after.problem, self.intact.opf, self.dispatch.vm)
        return self.check(Risk(replace(problem, joint=None), self.dispatch)), after

    def _checked(self, risk: Risk, after: Aftermath) -> Risk:
        known = np.zeros(len(self.cases.after.opf.limits))
        known[self.reference[1].rows] = self.reference[0].margins
        near = risk.headroom < _CHECKED_WITHIN * np.maximum(risk.margins, known[after.rows])
        hopeless = (risk.headroom < -risk.std - risk.noise).any()
        return self.check(risk) if near.any() and not hopeless else risk

    @cached_property
    def _bridges(self) -> Bridges:
        grid = self.intact.opf.grid
        if "bridges" not in grid.symbolic:
            grid.symbolic["bridges"] = Bridges.of(grid)
        return grid.symbolic["bridges"]

    def _plain_outages(self) -> Iterator[int]:
        """Those of one branch, which leave every reference and dcline, and some balancing unit."""
        opf = self.intact.opf
        units = opf.units
        ends = np.r_[units.links.sender, units.links.receiver] % len(units)
        needed = units.bus[np.r_[self.cases.references, ends]]
        island = opf.grid.island[units.bus]
        for number, outage in enumerate(self.cases.outages if opf.controls is None else ()):
            if (
                len(outage.branches) == 1
                and not self._bridges.cut_off(outage.branches, needed).any()
            ):
                left = ~self._bridges.cut_off(outage.branches, units.bus)[:, 0]
                mine = island == opf.grid.island[opf.grid.near[outage.branches[0]]]
                if units.participation[left & mine].any():
                    yield number

    def _estimates(self, numbers: Ints) -> Iterator[tuple[int, Finding]]:
        """Of those that converge on the intact grid's factors."""
        if not len(numbers):
            return
        risk = self.reference[0]
        flows = OutageFlows(risk.linear, risk.saturation, self._bridges)
        for batch in np.array_split(numbers, len(numbers) // flows.batch + 1):
            branches = np.array([self.cases.outages[each].branches[0] for each in batch], np.int64)
            quantities, converged = flows.of(branches)
            estimate = self._estimate(
                branches, quantities, flows.added_deviations(self._deviations)
            )
            for column in np.flatnonzero(converged).tolist():
                dead = np.flatnonzero(self._bridges.cut_off(branches[[column]])[:, 0])
                yield int(batch[column]), estimated(*self.reference, estimate, column, dead)
            self.done(len(batch))

    def _estimate(self, branches: Ints, quantities: Floats, added: Floats) -> Estimate:
        risk = self.reference[0]
        limits = risk.limits
        headroom = limits.side[:, None] * (limits.bound[:, None] - quantities[limits.quantity])
        moved = (self._outputs @ added.reshape(len(added), -1)).reshape(-1, *added.shape[1:])
        squares = (moved**2).sum(axis=1)
        more = squares[: len(limits)]
        more[limits.is_flow] += squares[len(limits) :]
        more = np.sqrt(more) * limits.random[:, None]
        score = np.maximum(risk.problem.distribution.score(limits.epsilon), 0.0)[:, None]
        change = np.abs(headroom - risk.headroom[:, None])
        grown = _SHIFTED * np.minimum(change, 2 * score * risk.size[:, None])
        headroom[self._lost_rows(branches)] = np.inf
        return Estimate(headroom, more, score * _ADDED * more + grown)

    def _lost_rows(self, branches: Ints) -> Mask:
        """Shape (rows, outages)."""
        risk = self.reference[0]
        opf = risk.problem.opf
        lost = self._bridges.cut_off(branches, opf.buses_of_quantities[risk.limits.quantity])
        lost[risk.limits.kind == KINDS.index("va")] = True  # these only pin the references
        lost[risk.limits.is_flow] |= (risk.end % opf.grid.n_branch)[:, None] == branches
        return lost

    @cached_property
    def _outputs(self) -> sparse.csr_array:
        """Of each row of the limits, and then across each limited flow."""
        risk = self.reference[0]
        return risk.linear.outputs[
            np.r_[risk.limits.quantity, risk.problem.opf.layout.size + risk.end]
        ]

    @cached_property
    def _deviations(self) -> Floats:
        """Of x in the intact grid, a column per draw."""
        risk = self.reference[0]
        errors = risk.problem.errors
        if not errors.size.any():
            return np.zeros((2 * risk.problem.opf.grid.n_bus, _DRAWS))
        draws = risk.clipped(errors.normal_draws(np.random.default_rng(0), _DRAWS).astype(float))
        return risk.linear.solve(errors.injection @ draws.T)
