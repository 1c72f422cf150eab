"""Delimited text as people save it, split into named columns of cells."""

import csv
import gc
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from rennala_core import limits
from rennala_core.data.cells import is_missing, looks_numeric
from rennala_core.errors import InputError, suggest

_DELIMITERS = ("\t", ";", ",", "|")  # a tie goes to the one less often found inside cells
_SAMPLE_ROWS = 200
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]  # "column 0", "column 1", … where the file gives none
    columns: list[Sequence[str]]
    lines: Sequence[int]  # of each row, in the file
    delimiter: str
    has_header: bool

    def find(self, column: str | int, key: str) -> int:
        """A column's position, from its name or its number. Case and spacing may differ."""
        if isinstance(column, int):
            if -len(self.names) <= column < len(self.names):
                return column % len(self.names)
            raise InputError(f"{self.path}: {key} = {column}, but it has {len(self.names)} columns")
        if column in self.names:
            return self.names.index(column)
        if (found := self.find_loosely(column)) is None:
            raise InputError(
                f"{self.path}: has no column {column!r} for {key}; {suggest(column, self.names)}"
            )
        return found

    def find_loosely(self, name: str) -> int | None:
        loose = [loosely(each) for each in self.names]
        return loose.index(loosely(name)) if loosely(name) in loose else None

    def error(self, row: int, column: int, problem: str) -> InputError:
        cell, name = self.columns[column][row], self.names[column]
        return InputError(
            f"{self.path}, line {self.lines[row]}: {cell[:60]!r} in {name!r} {problem}"
        )


def loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split())


@contextmanager
def _no_collections() -> Iterator[None]:
    """The collector would walk the rows again and again, and none of them is garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_no_collections()
def parse_table(text: str, path: Path) -> Table:
    if len(text) > limits.TABLE_BYTES:
        raise InputError(f"{path}: a table may hold {limits.TABLE_BYTES >> 20} MiB; use LIBSVM")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text):  # Excel's hint
        text, delimiter = "\n" + text[declared.end() :], declared[1]
    else:
        delimiter = _find_delimiter(text[: 1 << 20])
    try:
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{path}: {error}; look for a quote that is never closed") from None
    rows = _without_margins(rows)
    if not rows:
        raise InputError(f"{path}: has no rows")
    has_header = _is_header(rows[0][1], [cells for _, cells in rows[1:_SAMPLE_ROWS]])
    header = rows[0][1] if has_header else None
    width = max(len(rows[0][1]), _usual_width(rows))
    rows = [row for row in rows if row[1] != header]  # joined files repeat it
    if not rows:
        raise InputError(f"{path}: has a header and no rows")
    if width > limits.COLUMNS:
        raise InputError(f"{path}: has {width:,} columns, and the limit is {limits.COLUMNS:,}")
    if header and len(header) == width - 1 and all(cells[-1] for _, cells in rows):
        header = ["", *header]  # R leaves out the name of the row names
    needed = len(_trimmed(header)) if header else min(width, _usual_width(rows))
    for line, cells in rows:
        if len(cells) < needed or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells where the others have {needed}; "
                "remove the line, fill it in, or put quotes round a cell that holds the separator"
            )
        cells[:] = cells[:width] + [""] * (width - len(cells))
    columns: list[Sequence[str]] = list(zip(*(cells for _, cells in rows), strict=True))
    titles = (header or []) + [""] * width
    kept = [i for i, column in enumerate(columns) if titles[i] or any(column)]
    names = _distinct([titles[i] for i in kept])
    lines = [line for line, _ in rows]
    return Table(path, names, [columns[i] for i in kept], lines, delimiter, has_header)


def _split(text: str, delimiter: str) -> Iterator[Line]:
    """The rows that are not blank, with their cells stripped."""
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            if reader.line_num - line > 100:
                raise csv.Error(f"the row on line {line} runs on for over 100 lines")
            yield line, cells
        line = reader.line_num + 1


def _find_delimiter(sample: str) -> str:
    """The separator that splits the most rows evenly, and leaves no other at a cell's edge."""

    def score(delimiter: str) -> tuple[bool, int]:
        try:
            rows = [cells for _, cells in islice(_split(sample, delimiter), _SAMPLE_ROWS)]
        except csv.Error:
            return False, 0
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        edges = sum(cell.endswith(_DELIMITERS) for cells in rows for cell in cells)
        return width > 1 and edges < count, count

    best = max(
        _DELIMITERS, key=lambda delimiter: score(delimiter) if delimiter in sample else (False, 0)
    )
    if score(best)[0]:
        return best
    last = sample.strip().rpartition("\n")[0].rpartition("\n")[2].split()
    return " " if sum(map(looks_numeric, last)) > 1 else "\t"


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _usual_width(rows: list[Line]) -> int:
    return Counter(len(cells) for _, cells in rows[:_SAMPLE_ROWS][::-1]).most_common(1)[0][0]


def _without_margins(rows: list[Line]) -> list[Line]:
    """Drop a title above the table, a note or a total below it, and lines that start with #."""
    if not rows:
        return rows
    filled = Counter(sum(map(bool, cells)) for _, cells in rows[:_SAMPLE_ROWS][::-1])
    usual, width = filled.most_common(1)[0][0], _usual_width(rows)

    def is_note(cells: list[str]) -> bool:
        words = [cell for cell in cells if cell]
        short = len(words) == 1 < usual or 2 * len(words) < usual or len(cells) < width - 1
        return short and not looks_numeric(words[0]) and not is_missing(words[0])

    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith("#") and (is_note(cells) or len(cells) != width)

    rows = [row for row in rows if not is_comment(row[1])]
    start = next((i for i, (_, cells) in enumerate(rows) if not is_note(cells)), len(rows))
    end = len(rows)
    while end > start and len(_trimmed(rows[end - 1][1])) == 1 and is_note(rows[end - 1][1]):
        end -= 1
    if end > start and _TOTAL.fullmatch(word := rows[end - 1][1][0]):
        end -= all(cells[0] != word for _, cells in rows[start : end - 1])
    while (
        width == 1
        and start + 2 < end
        and not any(looks_numeric(r[1][0]) for r in rows[start : start + 2])
    ):
        start += 1  # of two lines of text above one column of numbers, the first is a title
    return rows[start:end]


def _is_header(first: list[str], below: list[list[str]]) -> bool:
    if not any(map(looks_numeric, first)):
        return True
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


def _distinct(titles: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for position, title in enumerate(titles):
        name = " ".join(title.split()) or f"column {position}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
