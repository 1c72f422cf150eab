"""Delimited text as people save it, split into named columns of cells."""

import csv
import gc
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from rennala_core import limits
from rennala_core.data.cells import is_missing, looks_numeric
from rennala_core.data.headers import is_header, split_heading
from rennala_core.data.table import Table, distinct_names
from rennala_core.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|")  # a tie goes to the one less often found inside cells
_SAMPLE_ROWS = 200
_TOTAL = re.compile(
    r"((grand )?totals?|sum(mary)?|average|avg|mean|median|min(imum)?|max(imum)?|std(ev)?):?",
    re.IGNORECASE,
)

Line = tuple[int, list[str]]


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
def parse_delimited(text: str, path: Path, has_header: bool | None = None) -> Table:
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
    sample = [cells for _, cells in rows[:_SAMPLE_ROWS]]
    above, units = [], []
    if has_header is not False and (heading := split_heading(sample)):
        above, has_header = sample[: heading.lines], True
        units = [] if heading.units is None else sample[heading.units]
        rows = rows[heading.names :]
    if has_header is None and (has_header := is_header(sample[0], sample[1:])) is None:
        raise InputError(
            f"{path}, line {rows[0][0]}: may be the columns' names, or a row like the others; "
            "set header = true or false"
        )
    header = rows[0][1] if has_header else None
    width = max(len(rows[0][1]), _usual_width(rows))
    above = above or [header or []]
    rows = [row for row in rows if row[1] not in above]  # joined files and monitors repeat them
    if not rows:
        raise InputError(f"{path}: has a header and no rows")
    if width > limits.COLUMNS:
        raise InputError(f"{path}: has {width:,} columns, and the limit is {limits.COLUMNS:,}")
    if header and len(header) == width - 1 and all(cells[-1] for _, cells in rows):
        # vmstat -t gives its date and its time one name. R leaves out the name of the row names.
        stamped = delimiter == " " and re.fullmatch(r"\d\d:\d\d:\d\d", rows[0][1][-1])
        header = [*header[:-1], "date", "time"] if stamped else ["", *header]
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
    names = distinct_names([titles[i] for i in kept])
    lines = [line for line, _ in rows]
    unit_of = {new: units[old] for new, old in enumerate(kept) if old < len(units)}
    return Table(path, names, [columns[i] for i in kept], lines, delimiter, has_header, unit_of)


def _split(text: str, delimiter: str) -> Iterator[Line]:
    """The rows that are not blank, with their cells stripped."""
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
        # nvidia-smi marks its names and its units so, and its first column is narrow.
        text = re.sub(r"(?m)^# +(gpu .*\n)# +(Idx )", r"\1\2", text)
        text = re.sub(r"(?m)^# ?((?:Date|Time) .*\n)# ?((?:YYYY|HH:))", r"\1\2", text)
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
    line = sample.strip().rpartition("\n")[0].rpartition("\n")[2]
    if score(best)[0] and not (best == "\t" and any(map(_is_several_numbers, line.split("\t")))):
        return best
    last = sample.strip().rsplit("\n", 4)[-4:-1] or [line]
    return " " if any(sum(map(looks_numeric, each.split())) > 1 for each in last) else "\t"


def _is_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(looks_numeric, words)) and not looks_numeric(cell.strip())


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
    while end > start + 2 and _TOTAL.fullmatch(word := rows[end - 1][1][0]):
        if any(cells[0] == word for _, cells in rows[start : end - 1]):
            break
        end -= 1
    while (
        width == 1
        and start + 2 < end
        and not any(looks_numeric(r[1][0]) for r in rows[start : start + 2])
    ):
        start += 1  # of two lines of text above one column of numbers, the first is a title
    banners = [cells for _, cells in rows[:start][:8] if width > 1]  # which a monitor prints again
    return [row for row in rows[start:end] if row[1] not in banners]
