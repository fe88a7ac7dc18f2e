"""The errors and warnings that users see."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower.auxiliary import OPFNotConverged

_MOST_FAULTS_SHOWN = 200


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input, and where it stands."""

    problem: str
    table: str | None = None
    index: Any = None
    column: str | None = None
    value: Any = None

    def __str__(self) -> str:
        place = " ".join(str(part) for part in (self.table, self.index) if part is not None)
        cell = self.column if self.value is None else f"{self.column} = {self.value!r}"
        where = ", ".join(part for part in (place, cell) if part)
        return f"{where}: {self.problem}" if where else self.problem


class InputError(ValueError):
    """The net, a file or a keyword cannot be used. `faults` holds every cause."""

    def __init__(self, faults: str | Iterable[Fault]) -> None:
        self.faults = (Fault(faults),) if isinstance(faults, str) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return _listing(self.faults, "faults in the input")


class InputWarning(UserWarning):
    """The run goes on, but the input is probably not what was meant. `faults` holds each doubt."""

    def __init__(self, faults: str | Iterable[Fault]) -> None:
        self.faults = (Fault(faults),) if isinstance(faults, str) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return _listing(self.faults, "doubts about the input")


def _listing(faults: tuple[Fault, ...], heading: str) -> str:
    if len(faults) == 1:
        return str(faults[0])
    lines = [f"  {fault}" for fault in faults[:_MOST_FAULTS_SHOWN]]
    if len(faults) > len(lines):
        lines.append(f"  and {len(faults) - len(lines)} more, in .faults")
    return "\n".join([f"{len(faults)} {heading}:", *lines])


class UnknownKeyword(InputError, TypeError):
    """Bad input, and also what Python raises for a keyword that a function does not take."""


class CCOPFNotConverged(OPFNotConverged):
    """No dispatch was found. `limits` is a table of the limits to blame, where they are known."""

    def __init__(self, message: str, limits: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.limits = pd.DataFrame() if limits is None else limits


class BackendUnavailable(RuntimeError):
    """The solver that was asked for by name cannot run here."""


class ShortfallWarning(UserWarning):
    """Some limits hold with less than the probability that was asked for."""
