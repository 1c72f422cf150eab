"""Which of a table's first rows name its columns."""

import re
from typing import NamedTuple

from rennala_core.data.cells import is_missing, is_missing_number, looks_numeric

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=_ ]*|[%°$€£].{0,3}|\S*/\S{1,3}|[kKMGTcmµun]?(i?B|s|g|m|W|V|A|J|Hz|Pa|l)"
    r"|secs?|seconds|mins?|minutes|h|hours|d|days|years?|deg\w*|[CFK]|rpm|count|percent|bytes|UTC"
    r"|\w*[yY]{2,4}\S*.*|[hH]{2}:\S*"
)
_MOST_LINES = 8  # above the data


class Heading(NamedTuple):
    lines: int  # how many rows come before the data
    names: int  # which of them has the names
    units: int | None


def split_heading(rows: list[list[str]]) -> Heading | None:
    """For a heading of several lines: banners, the names, and then units or a rule."""
    body = rows[_MOST_LINES:] or rows[-1:]
    numeric = [
        column
        for column in range(min(map(len, body)))
        if 2 * sum(looks_numeric(row[column]) for row in body[:20]) > len(body[:20])
    ]

    def is_data(row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        found = sum(map(looks_numeric, cells))
        is_empty = len(row) >= len(body[0]) and all(map(is_missing_number, cells))
        return 2 * found >= len(numeric) or is_empty

    lines = next((number for number, row in enumerate(rows[: _MOST_LINES + 1]) if is_data(row)), 0)
    if not numeric or lines < 2:
        return None
    if _is_units(rows[lines - 1]) and len(rows[lines - 2]) >= len(rows[lines - 1]):
        return Heading(lines, lines - 2, lines - 1)
    names = rows[lines - 1]
    is_fuller = all(_words(row) < _words(names) for row in rows[: lines - 1])
    return Heading(lines, lines - 1, None) if is_fuller else None


def _words(row: list[str]) -> int:
    return len({cell for cell in row if cell and "--" not in cell})


def _is_units(row: list[str]) -> bool:
    filled = [cell for cell in row if not is_missing(cell)]
    return 2 * sum(bool(_UNIT.fullmatch(cell[:40])) for cell in filled) >= len(filled) > 0


def is_header(first: list[str], below: list[list[str]]) -> bool | None:
    """None, if it could be either."""
    if not any(map(looks_numeric, first)):
        return _is_header_of_words(first, [row for row in below if _folded(row) != _folded(first)])
    numbers = [cell for cell in first if cell]
    if len(numbers) > 2 and numbers == [str(i) for i in range(len(numbers))]:
        return True  # as pandas names columns that had no names
    for position, cell in enumerate(first):
        cells = [
            row[position] for row in below if position < len(row) and not is_missing(row[position])
        ]
        if not is_missing(cell) and not looks_numeric(cell) and cells:
            if all(map(looks_numeric, cells)):
                return True
            if (
                position == len(first) - 1
                and cell not in cells
                and len(cells) >= 10 * len(set(cells))
            ):
                return True  # a word that never recurs, above a few labels that do
    return False


def _is_header_of_words(first: list[str], below: list[list[str]]) -> bool | None:
    """A row of categories is data if they come again, each in its own column."""
    recurring = alone = 0
    for position, cell in enumerate(first):
        cells = [row[position] for row in below if position < len(row)]
        if is_missing(cell) or not cells:
            continue
        if 2 * sum(map(looks_numeric, cells[:20])) > len(cells[:20]):
            return True
        recurs = cell.casefold() in map(str.casefold, cells)
        recurring += recurs
        alone += not recurs and len(cells) >= 3 * len(set(cells))
    if not recurring:
        return True
    return False if recurring >= 2 * alone else None


def _folded(row: list[str]) -> list[str]:
    return [cell.casefold() for cell in row]
