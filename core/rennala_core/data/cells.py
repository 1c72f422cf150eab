"""What a single cell says: nothing, a number in one of two conventions, or text."""

import re

# In any column these mean "no value". "None" and "-" can be categories, so only among numbers.
_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "?", "#n/a", "[n/a]", "<na>", "\\n"}
_NO_NUMBER = {"none", "-", "--", "–", "—", ".", "missing", "[not supported]", "undefined"}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<before>[$€£¥]?) ?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<after> ?[%$€£¥°]\w?| [^\W\d][\w/]{0,7})?",
    re.ASCII,
)
_CONVENTIONS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(\d*))?"),
}
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_missing_number(cell: str) -> bool:
    return (
        is_missing(cell) or cell.lower() in _NO_NUMBER or bool(_SPREADSHEET_ERROR.fullmatch(cell))
    )


def looks_numeric(cell: str) -> bool:
    return bool(readings(cell)[0])


def readings(cell: str) -> tuple[dict[str, float], str]:
    """The cell's value under each decimal mark that fits it, and its unit, such as "%"."""
    cell = cell.translate(_PLAIN).removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    found = _NUMBER.fullmatch(cell) if len(cell) < 100 else None
    if not found:
        return {}, ""
    values = {}
    for mark, convention in _CONVENTIONS.items():
        if parts := convention.fullmatch(found["digits"]):
            whole, sign = re.sub(r"\D", "", parts[1]), found["late_sign"] or found["sign"]
            values[mark] = float(f"{sign}0{whole}.{parts[2] or 0}{found['exponent'] or ''}")
    return values, found["before"] + (found["after"] or "").strip()
