"""How the method says that it has no answer, before anything has a name."""

from collections.abc import Mapping

from pandapower_cc.model.arrays import Floats, Ints


class NoDispatch(Exception):
    """`rows` of the limits are to blame, the worst first. `amounts` has named arrays in p.u."""

    def __init__(
        self, reason: str, rows: Ints | None = None, amounts: Mapping[str, Floats] | None = None
    ) -> None:
        super().__init__(reason)
        self.rows, self.amounts = rows, amounts or {}
        self.step: int | None = None
        """The time step whose own rows these are. Without one, they are those of all steps."""
