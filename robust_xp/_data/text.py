"""Text that is probably not a set of levels: numbers, dates, gaps, or one level spelled twice."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping

from .._util.spelling import listed

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽¢]|USD|EUR|GBP|CHF|JPY|kr\.?|zł)"
_DIGITS = r"(?:\d+(?:[.,'’_ ٫٬]\d+)*[.,]?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_SIGN = r"[-+−–]?"
_NUMBER = rf"""['"=(]* ?{_SIGN} ?{_CURRENCY}? ?{_SIGN}{_DIGITS} ?(?:[%‰*†°-]+|{_CURRENCY})?['")]*"""
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_CLOCK = r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|[a-z]{3,4}|[-+]\d\d:?\d*)?"
_DATES = (
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?",
    r"\d{4}[-/](?:0[1-9]|1[0-2])|\d\d?/\d{4}",
    rf"{_DAY}[- /]?{_MONTH}(?:[- /,]*\d{{2,4}})?|{_DAY}[- ][^\W\d]{{3,}}\.?[- ]\d{{4}}",
    rf"{_MONTH}[- /](?:{_DAY},?[- /])?\d{{2,4}}|\d{{4}}[- ]{_MONTH}[- ]\d\d?",
)
_TIME = (
    rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DATES)})(?:[t, ]+{_CLOCK})?|(?:-?\d+ days?,? )?{_CLOCK}"
    r"|p(?:\d+d)?(?:t(?:[\d.]+[hms])+)|\d{8}t\d{4,6}z?"
)
_ERROR = r"#[\w/ ]+[!?]|#n/?[avd]|#+|err:\d+"
_GAP = r"|n/a|n\.a\.?|na|nan|nat|null|<na>|\\n"
# Among numbers these mark a gap too, but among words they may be levels.
_GAP_IN_NUMBERS = r"[-–—.?*x]+|none|nil|missing|unknown|n\.?/?d\.?|bdl|<? ?lo[dq]|tbd|[-+]?inf"
# Colour codes, control characters, HTML tags, Markdown's bold, quotes around, and a full stop.
_STRAY_MARKS = re.compile(
    r"""\x1b\[[\d;]*m|[\x00-\x1f]|</?[a-z]+ ?/?>|&nbsp;|\*\*|^["']|["'.,;]$| """
)
_MANY_LEVELS = 10  # beyond this, labels such as "5 mg" are measurements rather than doses


def doubt_about(what: str, cells: Mapping[Hashable, int], is_categorical: bool = False) -> str:
    """Why a column may have been misread, and the cure; or nothing. `cells` counts its values.

    A column that `is_categorical` by its dtype may well have a few numbers or dates as its levels.
    """
    if not any(isinstance(cell, str | bytes) for cell in cells):
        return ""
    plain = {cell: _plain(cell) for cell in cells}
    gaps = _matching(f"{_ERROR}|{_GAP}", plain)
    if all(text.isupper() for text in plain.values()):  # among EU and US, NA is a place
        gaps = [cell for cell in gaps if cell != "NA"]
    if not is_categorical or gaps or len(cells) > _MANY_LEVELS:
        measured = _as_measurements(what, cells, plain, is_categorical and not gaps)
        if measured:
            return measured

    if twins := twin_levels(cells):
        return (
            f"{what} has levels that differ only by spaces, case or stray marks: "
            f"{listed(twins, 8)}. Merge them, as with .str.strip() and .str.lower()."
        )
    if gaps:
        return f"{what} has cells that look missing: {listed(gaps)}. Replace them with nulls."
    return ""


def twin_levels(levels: Iterable[Hashable]) -> list[Hashable]:
    """The levels that differ from another only by spaces, case or stray marks."""
    spellings: dict[str, list[Hashable]] = {}
    for level in levels:
        spellings.setdefault(_STRAY_MARKS.sub("", _plain(level).casefold()), []).append(level)
    return [level for same in spellings.values() if len(same) > 1 for level in same]


def _as_measurements(
    what: str, cells: Mapping[Hashable, int], plain: dict[Hashable, str], only_fractions: bool
) -> str:
    gaps = set(_matching(f"{_ERROR}|{_GAP}|{_GAP_IN_NUMBERS}", plain))
    filled = {cell: text for cell, text in plain.items() if cell not in gaps}

    def are_most(some: list[Hashable]) -> bool:
        of_rows = 2 * sum(cells[x] for x in some) > sum(cells[x] for x in filled)
        return of_rows or (len(some) > 2 and 2 * len(some) > len(filled))

    times = _matching(_TIME, filled)
    if are_most(times) and not only_fractions:
        others = _rarest_first(plain.keys() - times, cells)
        return (
            f"{what} is text that looks like dates or times: {listed(times, 3)}"
            f"{f', beside {listed(others)}' if others else ''}. Convert it, with pd.to_datetime or "
            "Polars' .str.to_datetime, and give the format."
        )
    numbers = _matching(_NUMBER, filled)
    if len(filled) > _MANY_LEVELS or _matching(r"\d+[.,]\d+ ?[^\W\d].{0,6}", filled):
        numbers += _with_one_unit(filled)
    bounds = _matching(rf"[<>≤≥~≈]=? ?{_NUMBER}", filled)
    are_codes = len(_matching(r"\d+", filled)) == len(filled)
    if not numbers or not are_most(numbers + bounds) or (only_fractions and are_codes):
        return ""
    unreadable = _rarest_first(
        plain.keys() - _matching(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", plain), cells
    )
    if not unreadable:
        return (
            f"{what} holds numbers as text: {listed(numbers, 3)}. Convert it, with pd.to_numeric "
            "or Polars' .cast(pl.Float64)."
        )
    unreadable.sort(key=set(numbers).__contains__)
    return (
        f"{what} is text that looks like numbers, but has the cells {listed(unreadable)}. Correct "
        "them, or tell the file's reader its decimal mark, thousands separator and codes for "
        "missing values, and convert it with pd.to_numeric or Polars' .cast(pl.Float64)."
    )


def _with_one_unit(plain: dict[Hashable, str]) -> list[Hashable]:
    """The cells such as "1.5 kg" that have the commonest unit."""
    by_unit: dict[str, list[Hashable]] = {}
    for cell, text in plain.items():
        if match := re.fullmatch(rf"{_SIGN}{_DIGITS} ?(°?[^\W\d][\w/]{{0,6}})", text):
            by_unit.setdefault(match[1], []).append(cell)
    return max(by_unit.values(), key=len, default=[])


def _plain(cell: Hashable) -> str:
    """Without invisible characters, with ordinary digits, and with single spaces between words."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(x for x in text if unicodedata.category(x) != "Cf")
    return " ".join(text.split())


def _matching(pattern: str, plain: dict[Hashable, str]) -> list[Hashable]:
    matches = re.compile(pattern, re.IGNORECASE).fullmatch
    return [cell for cell, text in plain.items() if matches(text)]


def _rarest_first(some: set[Hashable], cells: Mapping[Hashable, int]) -> list[Hashable]:
    return sorted(some, key=lambda cell: (cells[cell], str(cell)))
