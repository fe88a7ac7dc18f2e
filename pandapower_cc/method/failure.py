"""How the method says that it has no answer, before anything has a name."""

from pandapower_cc.model.arrays import Floats


class NoDispatch(Exception):
    """`amounts` blames rows of the limits, in p.u.; `measure` says what the amounts are."""

    def __init__(self, reason: str, measure: str = "", amounts: Floats | None = None) -> None:
        super().__init__(reason)
        self.measure, self.amounts = measure, amounts
