"""Those blocks of a sparse symmetric matrix's inverse that lie on its factor's pattern.

A block LDLᵀ in minimum-degree order, then Takahashi's recurrence backwards through it. Columns
at one height of the elimination tree do not depend on each other, so NumPy takes them together
and nothing has to be compiled. There is no pivoting between blocks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_cc.model.arrays import Floats, Ints

_LARGEST_MULTIPLIER = 1e7
"""A larger entry of L means that a pivot was nearly singular, and the inverse is not trusted."""


class BadPivot(ArithmeticError):
    """The matrix needs the pivoting that this factorisation lacks."""


@dataclass(frozen=True, eq=False)
class _Level:
    """Columns that can be eliminated together. Entries are counted from the level's first."""

    columns: slice
    entries: slice
    column_of: Ints
    lower_pairs: tuple[Ints, Ints]
    """The pairs of entries in one column, each pair once."""
    targets: Ints
    sum_by_target: sparse.csr_array
    """Adds up the pairs that update the same block."""
    pair_block: Ints
    pair_entry: Ints
    """For all pairs (i, k) in one column: the block of their rows, and the entry k."""
    sum_by_entry: sparse.csr_array
    sum_by_column: sparse.csr_array


class Elimination:
    """The symbolic factorisation of a graph, good for every matrix with that pattern.

    Blocks are stored in one array: the factor's entries below the diagonal, then the diagonal,
    then the transposes of the entries.
    """

    def __init__(self, near: Ints, far: Ints, size: int) -> None:
        """Every edge must be given in both directions."""
        position, rows, columns = _filled_pattern(near, far, size)
        height = _heights(rows, columns, size)
        by_height = np.argsort(np.argsort(height, kind="stable"))
        self.position: Ints = by_height[position]
        """Each node's place in the elimination order."""
        self._size = size
        self._keys = np.sort(by_height[columns] * size + by_height[rows])
        self._columns, self._rows = np.divmod(self._keys, size)
        self._starts = np.searchsorted(self._columns, np.arange(size + 1))
        edges = np.r_[0, np.cumsum(np.bincount(height))].tolist()
        self._levels = [self._level(slice(*edges[i : i + 2])) for i in range(len(edges) - 1)]
        self.n_block = 2 * len(self._keys) + size

    def block(self, row: Ints, column: Ints) -> Ints:
        """Where the block of two equal or adjacent nodes is stored."""
        return self._block(self.position[row], self.position[column])

    def transposed(self, block: Ints) -> Ints:
        """Where the mirror image of each block is stored."""
        n_entry = len(self._keys)
        shift = n_entry + self._size
        return block + shift * (block < n_entry) - shift * (block >= shift)

    def invert(self, blocks: Floats) -> Floats:
        """The inverse's blocks. `blocks` is overwritten by the factors. Raises `BadPivot`.

        Both have shape (`n_block`, width, width).
        """
        n_entry = len(self._keys)
        diagonal = blocks[n_entry : n_entry + self._size]
        for level in self._levels:
            self._eliminate(level, blocks, diagonal)
        if not np.abs(blocks[:n_entry]).max(initial=0.0) < _LARGEST_MULTIPLIER:
            raise BadPivot
        inverse = np.empty_like(blocks)
        inverse_diagonal = inverse[n_entry : n_entry + self._size]
        transposes = inverse[n_entry + self._size :]
        for level in reversed(self._levels):
            factor = blocks[level.entries]
            products = inverse.take(level.pair_block, 0) @ factor.take(level.pair_entry, 0)
            inverse[level.entries] = -_summed(level.sum_by_entry, products)
            transposes[level.entries] = inverse[level.entries].transpose(0, 2, 1)
            own = _summed(level.sum_by_column, transposes[level.entries] @ factor)
            inverse_diagonal[level.columns] = diagonal[level.columns] - own
        return inverse

    @staticmethod
    def _eliminate(level: _Level, blocks: Floats, diagonal: Floats) -> None:
        """One level of LDLᵀ, in place: L replaces its entries, and D⁻¹ its diagonal blocks."""
        try:
            pivots = diagonal[level.columns] = np.linalg.inv(diagonal[level.columns])
        except np.linalg.LinAlgError as error:
            raise BadPivot from error
        entries = blocks[level.entries]
        factor = entries @ pivots.take(level.column_of, 0)
        transposed = entries.transpose(0, 2, 1).copy()
        first, second = level.lower_pairs
        updates = factor.take(first, 0) @ transposed.take(second, 0)
        blocks[level.targets] -= _summed(level.sum_by_target, updates)
        blocks[level.entries] = factor

    def _block(self, row: Ints, column: Ints) -> Ints:
        """Like `block`, for places in the elimination order."""
        n_entry = len(self._keys)
        keys = np.minimum(row, column) * self._size + np.maximum(row, column)
        entry = np.searchsorted(self._keys, keys) + (row < column) * (n_entry + self._size)
        return np.where(row == column, n_entry + row, entry)

    def _level(self, columns: slice) -> _Level:
        """The indices that eliminate and invert these columns together."""
        starts = self._starts[columns.start : columns.stop + 1]
        entries = slice(starts[0], starts[-1])
        starts = starts - starts[0]
        column_of = self._columns[entries] - columns.start
        rows = self._rows[entries]
        # Pair each entry with every entry of its column.
        partners = np.diff(starts)[column_of]
        pair_starts = np.r_[0, np.cumsum(partners)]
        first = np.repeat(np.arange(len(rows)), partners)
        second = np.arange(len(first)) + (starts[column_of] - pair_starts[:-1])[first]
        pair_block = self._block(rows[first], rows[second])
        lower = first >= second
        order = np.argsort(pair_block[lower], kind="stable")
        targets, target_starts = np.unique(pair_block[lower][order], return_index=True)
        return _Level(
            columns=columns,
            entries=entries,
            column_of=column_of,
            lower_pairs=(first[lower][order], second[lower][order]),
            targets=targets,
            sum_by_target=_adder(np.r_[target_starts, len(order)]),
            pair_block=pair_block,
            pair_entry=second,
            sum_by_entry=_adder(pair_starts),
            sum_by_column=_adder(starts),
        )


def _adder(starts: Ints) -> sparse.csr_array:
    """The matrix that sums the runs of rows that begin at `starts`."""
    count = starts[-1]
    return sparse.csr_array((np.ones(count), np.arange(count), starts), (len(starts) - 1, count))


def _summed(adder: sparse.csr_array, blocks: Floats) -> Floats:
    """The sums of square `blocks` that `adder` selects."""
    width = blocks.shape[1]
    return (adder @ blocks.reshape(-1, width * width)).reshape(-1, width, width)


def _filled_pattern(near: Ints, far: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """SuperLU's place for each node, and the rows and columns of its factor below the diagonal.

    They come from the graph's Laplacian, made just regular, in whose factor nothing cancels.
    """
    node = np.arange(size)
    values = np.r_[-np.ones(len(near)), np.bincount(near, minlength=size) + 1e-9]
    laplacian = sparse.csc_array((values, (np.r_[near, node], np.r_[far, node])), (size, size))
    factors = splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    fill = factors.L.tocoo()
    keep = (fill.row > fill.col) & (fill.data != 0)
    return factors.perm_c, fill.row[keep].astype(np.int64), fill.col[keep].astype(np.int64)


def _heights(rows: Ints, columns: Ints, size: int) -> Ints:
    """Each column's distance from the farthest leaf below it in the elimination tree."""
    parent = np.full(size, size)
    np.minimum.at(parent, columns, rows)
    height = [0] * (size + 1)
    for column, above in enumerate(parent.tolist()):
        height[above] = max(height[above], height[column] + 1)
    return np.array(height[:size])
