"""The units that a text states, told apart from names and quantities that hold the same letters."""

import re
import unicodedata
from typing import NamedTuple

from pandapower_cc.formats.error_file.cells import LABEL

# Words of other languages and scripts, as the symbol that each stands for. Order matters.
_SPELLINGS = {
    r"\bp\. ?u\b\.?|\bper[- ]?unit[àé]?\b|\bpor unidade?\b|\bо\. ?е\.|标幺值?": "p.u.",
    r"\bper ?cent(?:age|ual|uale|o)?s?\b|\bpro[czs]ent(?:ual\w*|\w{0,3})\b|\bpct\b"
    r"|\bpour[- ]?cent(?:age)?s?\b|\bpor ?c[ie]+nt(?:o|aje|agem|ual)\w*|\bпроцент\w*"
    r"|百分比|パーセント|\bpro ?mille\b|\bper ?mille\b|‰|(?<=\bin )v\. ?H\.": "%",
    r"(?:error|deviation|fehler|abweichung)\w* ?\[[-–]\]": " p.u.",
    r"\brel(?:\.|ativ\w*) (?:\w+ )?\w*(?:error|deviation|fehler|abweichung)\w*"
    r"|\bnormali[sz](?:ed|iert\w*)\b|\bnormiert\w*|\b(?:fraction|share)s? of\b": "p.u.",
    r"\b(?:k|qu|ch)ilo[- ]?(?=[wv]at|var)|\bк(?=вт|вар)|\bкило(?=ватт)|千(?=瓦)|キロ(?=ワット)": "k",
    r"\bm[eé]ga[- ]?(?=[wv]at|var)|\bм(?=вт|вар)|\bмега(?=ватт)|兆(?=瓦)|メガ(?=ワット)": "M",
    r"\bgiga[- ]?(?=[wv]at|var)|\bг(?=вт)": "G",
    r"\b([kMG]?)(?:watt?|vatio)[- ]?(?:hour|stunde|heure|hora|ora|uur|godzin)\w*": r"\1Wh",
    r"(?:\b|(?<=[^a-zа-я]))([kMG])(?:watt?\w{0,4}|vatios?|ватт\w*|вт|瓦|ワット)": r"\1W",
    r"\b(?:watts?|vatios?|ватт\w*|вт)\b": "W",
    r"(?<=[kM])вар": "var",
    r"(?<=W)(?:[·*⋅ -]?[hч]\b|时|時)": "h",
    r"万\s?k?W": "10^4 kW",
}
_PATTERNS = {re.compile(words, re.IGNORECASE): symbol for words, symbol in _SPELLINGS.items()}
_LETTER = "a-zà-öø-ž"
_SYMBOL = re.compile(
    rf"(?i)(?:(?<![{_LETTER}])(?P<power>[kmg]?(?:w|var|va)h?)(?:p|el?|th|ac|dc)?(?:\^?2)?"
    rf"|(?<![{_LETTER}])(?:p\.u\.|pu|(?-i:k?[AV]))|%)(?![{_LETTER}\d])"
)
# These are also a compass point, a power station or calendar week in German, or an initial.
_NEEDS_A_CUE = re.compile(r"(?i:w|va|var|pu|k?[av]|w(?:p|el?|th|ac|dc)|w\^?2)|KW|GW")
_UNIT_WORD = r"units?|einheit(?:en)?|unit[éà]s?|unidad(?:es?)?|eenheid|enhet|jednostka|uom"
_CUE = re.compile(rf"(?i)(?:\b(?:in|en|em|i|w|v|в|{_UNIT_WORD})|[(\[/,:=_])[\s:=_\"']*$")
_CLOSED = re.compile(r"(?i)\s*(?:$|[)\],;/\"']|\.(?:\s|$)|(?:and|und|et|per|pro|for|für|of)\b)")
_QUANTITY = re.compile(r"(?<![\d:])(?<!\d[./-])(?<!\d[./-]\d)(\d+(?:[.,]\d+)?)[ -]?$")
# A number before a unit that is no quantity: a year, a quarter, or a label's index.
_NO_QUANTITY = re.compile(r"(?i)(?:\b20(?!00|50)\d\d|\b[qh][1-4]|[a-z]\.\d+) $")
_MULTIPLE = re.compile(
    r"(?i)(?:(?:\b(?:in|en|of|x|units?:?)|[×*\[])\s*(?:10+|1[.,' ]000|0[.,]0*1)"
    r"|\b10\^-?\d|\b1e-?\d|\b(?:thousands?|tausend|tsd\.?)(?: of)?)\s*$"
)
_FACTOR_AFTER = re.compile(r"(?i) ?[x×*] ?(?:10+|1[.,' ]000|10\^-?\d|1e-?\d)\b")
_ABOUT_ANOTHER = re.compile(r"(?i)(?:\b(?:from|aus|not|nicht)(?: in)? |(?:€|\$|eur|usd|ct) ?/ ?)$")
_COMMENT_MARK = re.compile(r"(?i)^%+ ?(?! ?(?:of|de[rsl]?|du|vo[nm]|error|dev|fehler|abw))(?=.*\w)")
_SUFFIX = re.compile(
    r"(?i)(.+?)\s*(?:[(\[]([^()\[\]]+)[)\]]|(?: in |/)\s*(.{1,12})|(?:, ?|[ _.])(?:p_)?([^ _]{1,9}))"
)
_REACH = 40  # characters before a symbol that can change what it means


class Unit(NamedTuple):
    """`symbol` is in standard spelling, such as kW, Mvar, MWh, % or p.u."""

    symbol: str
    is_multiple: bool = False


def units_in(text: str) -> list[Unit]:
    """Those that a title or a comment gives for the numbers. `500 kW` is a quantity, not one."""
    text = _COMMENT_MARK.sub("", _with_symbols(text))
    units = []
    for found in _SYMBOL.finditer(text):
        start, end = found.span()
        before = text[max(start - _REACH, 0) : start]
        after = text[end : end + _REACH]
        is_multiple = bool(_MULTIPLE.search(before) and _CLOSED.match(after))
        if is_multiple or _is_statement(before, found[0], after):
            units.append(Unit(_standard(found), is_multiple or bool(_FACTOR_AFTER.match(after))))
    return units


def lone_unit(cell: str) -> Unit | None:
    """That of a cell that holds nothing else, as in a row of units."""
    if len(cell) > _REACH:
        return None
    text = re.sub(r"(?i)^in\s+", "", _with_symbols(cell).strip("()[] "))
    found = _SYMBOL.fullmatch(re.sub(r"\)\^?2$", "", text))
    return Unit(_standard(found)) if found and found[0] not in ("A", "V") else None


def is_surely_unit(word: str) -> bool:
    """Whether the word is a unit that cannot also be a name, as W can."""
    return bool(lone_unit(word)) and not _NEEDS_A_CUE.fullmatch(_with_symbols(word))


def split_header(header: str) -> tuple[str, list[Unit]]:
    """The element's label or name, and the units that follow it."""
    parts = None if len(header) > 5 * _REACH else _SUFFIX.fullmatch(header)
    if not parts or (LABEL.fullmatch(header) and header.lower().endswith(("p_mw", "q_mvar"))):
        return header, []
    name, bracketed, divided, last_word = parts.groups()
    if last_word and not LABEL.fullmatch(name):
        # A last word may belong to the name, which therefore stays whole.
        return header, units_in(header)[-1:] if is_surely_unit(last_word) else []
    suffix = bracketed or divided or last_word
    units = [unit] if (unit := lone_unit(suffix)) else units_in(suffix)
    if not units:
        return header, []
    return re.sub(r"(?i)(?<=\d)\.q$", ".q_mvar", re.sub(r"(?i)(?<=\d)\.p$", "", name)), units


def _with_symbols(text: str) -> str:
    """The text with units in words replaced by their symbols."""
    text = unicodedata.normalize("NFKC", text).replace("_", " _ ")  # which then ends a word
    for pattern, symbol in _PATTERNS.items():
        text = pattern.sub(symbol, text)
    return text


def _is_statement(before: str, symbol: str, after: str) -> bool:
    """Whether the symbol, between these texts, gives the unit of the table's numbers."""
    if _QUANTITY.search(before) and not _NO_QUANTITY.search(before):
        return False
    if _ABOUT_ANOTHER.search(before) or after.startswith("/m"):  # a price, or W/m²
        return False
    if not _NEEDS_A_CUE.fullmatch(symbol):
        return True
    if symbol in ("A", "V", "VA", "kV", "kA"):
        return before.endswith("[") and after.startswith("]")
    stands_alone = not re.search(r"\w", before) or symbol.lower() in ("kw", "gw", "pu")
    return bool((stands_alone or _CUE.search(before)) and _CLOSED.match(after))


def _standard(found: re.Match[str]) -> str:
    """A match of `_SYMBOL` in standard spelling."""
    if not found["power"]:
        return "p.u." if found[0].lower().startswith("p") else found[0]
    power = found["power"].lower().replace("w", "W").replace("m", "M").replace("g", "G")
    return re.sub("va(?!r)", "VA", power)
