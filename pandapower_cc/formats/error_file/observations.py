"""Rows of a history that are no observations: totals, statistics, ratings, or a covariance."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pandapower_cc.formats.error_file.cells import NUMBER, TIME, Sheet, Table
from pandapower_cc.model.arrays import Floats

_WORD = re.compile(r"[^\W\d_]+|[%∑⌀#]")
# Words that come and go within one column of times: months, days, zones and units.
_CALENDAR = re.compile(
    r"(?:jan|jän|feb|fév|apr|avr|jun|jui|jul|aug|aoû|sep|o[ck]t|nov|d[eé][cz])\w{0,6}"
    r"|m[aä]r(?:ch|z|s)?|mrz|ma[iy]|(?:mon|tues?|wed(?:nes)?|thur?s?|fri|sat(?:ur)?|sun)(?:day)?"
    r"|mo|di|mi|do|fr|sa|so|\w+tag|mittwoch|utc|gmt|mes?z|[a-z][eds]s?t|[ap]m?|[bhmtz]|uhr|days?"
    r"|st|nd|rd|th"
)
_SUMMARY = re.compile(
    r"(?i)\b(?:(?:sub|grand ?)?tota+l\w*|\w*summ[ae]\b|sum|som|somme|suma|gesamt\w*|ergebnis|mean"
    r"|average|avg|mittel\w*|durchschnitt\w*|moyenne|media|median|std\w*|stabw\w*|standard ?\w+"
    r"|sigma|varian\w+|min|max|m(?:in|ax)im\w+|count|anzahl|rmse|mae|bias|\w*ile|quantil"
    r"|install\w+|rat(?:ed|ing)|nenn\w+|capacity|p_?(?:n|nom|inst|max)|units?|einheit)\b|[σ∑ø⌀]"
)
# A row is taken for a statistic if an observation would match it by chance less often than this.
_CHANCE = 1e-5
_FOOTER_ROWS = 4  # rows at the end, each of which may be the first of a block of statistics
_MOST_DECIMALS = 9


def check_captions(sheet: Sheet, table: Table) -> None:
    """A caption stands in the columns of times, and is unlike the times in the other rows."""
    if not table.times:
        return
    rows = zip(*(column.cells for column in table.times), strict=True)
    captions = [" ".join(cells).strip() for cells in rows]
    headers = {column.header.casefold() for column in table.columns}
    for at, caption in enumerate(captions):
        if caption.casefold() in headers and not NUMBER.fullmatch(caption):
            problem = "a row of a covariance, whose rows must repeat all the headers and no more"
            raise sheet.error(table.times[0].lines[at], problem, table.times[0].header, caption)
    for at in _unlike_the_others(captions):
        problem = "not a time like the others; delete the row if it is no observation"
        raise sheet.error(table.times[0].lines[at], problem, table.times[0].header, captions[at])


def _unlike_the_others(captions: list[str]) -> Iterator[int]:
    """The positions of the captions that name a statistic, or differ from the usual kind."""
    kinds = [_kind(caption) for caption in captions]
    counted = Counter(kind for kind in kinds if kind is not None)
    # Of two kinds that are equally common, a plain time is the more likely one.
    usual = max(counted, key=lambda kind: (counted[kind], not kind), default=None)
    is_dated = any(map(TIME.fullmatch, captions)) or 2 * counted.total() >= len(captions)
    is_uniform = usual is not None and is_dated and 2 * counted[usual] >= counted.total()
    for at, (caption, kind) in enumerate(zip(captions, kinds, strict=True)):
        if kind is None:
            is_odd = is_dated or not caption or bool(_SUMMARY.search(caption))
        else:
            is_odd = kind != usual and (is_uniform or bool(_SUMMARY.search(caption)))
        if is_odd:
            yield at


def _kind(caption: str) -> tuple[str, ...] | None:
    """The words that set a caption apart; None if it has no digit and names no day or month."""
    if NUMBER.fullmatch(caption):
        return ()
    words = _WORD.findall(caption.casefold())
    numbers = len(re.findall(r"\d+", caption))
    if numbers == 1 and not all(len(word) > 1 and _CALENDAR.fullmatch(word) for word in words):
        return tuple(words)
    others = [word for word in words if not _CALENDAR.fullmatch(word)]
    if not numbers:
        return () if words and not others else None
    # Beside a date, a word can be a month or a day in any language, so only their number counts.
    return tuple(word if _SUMMARY.fullmatch(word) else "" for word in others)


def check_values(sheet: Sheet, table: Table, values: Floats) -> None:
    """Refuses a correlation, a covariance without row labels, and a row of statistics."""
    if table.labels is not None:
        _refuse_correlation(sheet, table, values)
        return
    lines = table.columns[0].lines
    is_dated = any(TIME.fullmatch(column.cells[0]) for column in table.times)
    with np.errstate(all="ignore"):
        if not is_dated and _is_covariance(values):
            problem = (
                "a square and symmetric table. If it is a covariance, repeat the headers as its "
                "first column; if it is a history, add a column of dates or clock times"
            )
            raise sheet.error(table.header.line, problem)
        for at, others, side in _outer_rows(values):
            if name := _statistic_of(others, values[at]):
                raise sheet.error(lines[at], f"the {name} of the rows {side}; delete it")


def _refuse_correlation(sheet: Sheet, table: Table, values: Floats) -> None:
    texts = [*(cell for row in table.notes for cell in row.cells), table.header.cells[0]]
    text = " ".join([*texts, sheet.name or ""]).casefold()
    named = re.search("[ck]orr[eé]la|\\bcorr\\b", text) and not re.search("[ck]ovar", text)
    if named and np.allclose(values.diagonal(), 1):
        problem = "a correlation, not a covariance; pass it to runcc_opf as correlation="
        raise sheet.error(table.header.line, problem)


def _is_covariance(values: Floats) -> bool:
    """Symmetric as far as it was rounded, or one triangle of such a matrix."""
    size = len(values)
    variance = values.diagonal()
    if values.shape != (size, size) or size < 2 or (variance < 0).any() or not variance.any():
        return False
    scale = np.sqrt(np.outer(variance, variance))
    symmetric = (np.abs(values - values.T) <= 1e-3 * scale).all()
    if size == 2:  # One pair of equal numbers can be chance.
        return bool(symmetric and abs(values[0, 1]) <= 1.01 * scale[0, 1])
    return bool(symmetric or not np.triu(values, 1).any() or not np.tril(values, -1).any())


def _outer_rows(values: Floats) -> Iterator[tuple[int, Floats, str]]:
    """The rows where a statistic stands, each with the three or more that it would sum up."""
    for at in range(max(len(values) - _FOOTER_ROWS, 3), len(values)):
        yield at, values[:at], "above"
    if len(values) > 3:
        yield 0, values[1:], "below"


def _statistic_of(others: Floats, row: Floats) -> str | None:
    """The name of the statistic of `others` that `row` matches beyond chance; None if none."""
    if not row.any() or (others == row).all(axis=1).any():
        return None
    count = len(others)
    centre = others.mean(axis=0)
    spread = others.std(axis=0, ddof=1)
    rounding = _rounding(row)
    statistics = {
        "sum": others.sum(axis=0),
        "mean": centre,
        "standard deviation": spread,
        "population standard deviation": others.std(axis=0),
        "variance": spread**2,
        "root mean square": np.sqrt((others**2).mean(axis=0)),
        "median": np.median(others, axis=0),
        "minimum": others.min(axis=0),
        "maximum": others.max(axis=0),
        "number": np.full(len(row), count),
    }
    for name, statistic in statistics.items():
        miss = np.abs(row - statistic)
        # A sum of rounded numbers gathers their rounding.
        allowed = rounding + _rounding(others[:100]) * (2 * np.sqrt(count) if name == "sum" else 1)
        if (miss <= allowed).all():
            # Whole numbers give no evidence by their digits, but eight rarely add up by chance.
            is_exact = name in ("sum", "mean") and others.size >= 8 and (miss < 1e-9).all()
            if is_exact or _chance(others, row, np.maximum(miss, rounding)) < _CHANCE:
                return name
    return None


def _rounding(values: Floats) -> float:
    """Half a unit of the last decimal that any of the values has."""
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(values, values.round(decimals), rtol=1e-13, atol=0):
            break
    return 0.5 * 10.0**-decimals


def _chance(others: Floats, row: Floats, width: Floats) -> float:
    """That an observation falls within `width` of `row` in every column, with heavy tails."""
    spread = others.std(axis=0, ddof=1)
    density = 1 / (spread * (1 + ((row - others.mean(axis=0)) / spread) ** 2))
    is_near = np.abs(others - row) <= width
    each = np.maximum(np.where(spread > 0, width * density, 1.0), is_near.mean(axis=0))
    # Columns that move together are no separate evidence.
    return float(max(np.minimum(each, 1.0).prod(), is_near.all(axis=1).mean()))
