"""A large table of plain numbers, through NumPy's parser.

The careful parser reads both ends of the file, and so settles the header and the separator. If
anything in between is not as plain as they are, this gives up, and the careful parser reads it all.
"""

import io
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from rennala_core.data.delimited import parse_delimited
from rennala_core.data.numbers import Numbers
from rennala_core.data.table import Parsed, Table

SMALLEST = 1 << 20  # characters
_HEAD_LINES, _TAIL_LINES = 220, 12
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NA|NaN|nan|\?|", re.ASCII)


def parse_bulk(text: str, path: Path, header: bool | None) -> Table | None:
    """Its line numbers are not exact, so leave any error to the careful parser too."""
    ends = re.match(rf"(.*\n){{{_HEAD_LINES}}}", text)
    if len(text) < SMALLEST or not ends:
        return None
    tail = text[ends.end() :][-(1 << 22) :].rstrip().rsplit("\n", _TAIL_LINES)[1:]
    sample = parse_delimited(ends[0] + "\n".join(tail), path, header)
    plain = [all(map(_PLAIN.fullmatch, column)) for column in sample.columns]
    has_footer = sample.lines[-1] != _HEAD_LINES + len(tail)
    if has_footer or not any(plain) or Numbers(sample).file_mark == ",":
        return None
    raw = text.encode()
    for attempt in range(2):
        try:
            return _load(_gaps_filled(raw, sample.delimiter) if attempt else raw, sample, plain)
        except ValueError:
            continue
    return None


def _load(raw: bytes, sample: Table, plain: list[bool]) -> Table:
    codes = {
        i: defaultdict[str, int](count().__next__)
        for i, is_plain in enumerate(plain)
        if not is_plain
    }
    matrix = np.loadtxt(
        io.BytesIO(raw),
        comments=None,
        delimiter=None if sample.delimiter == " " else sample.delimiter,
        converters={column: coded.__getitem__ for column, coded in codes.items()},
        skiprows=sample.lines[0] - 1,
        ndmin=2,
        encoding="utf-8",
        quotechar='"',
    )
    if matrix.shape[1] != len(plain):
        raise ValueError("the careful parser left a column out")
    columns: list[Sequence[str]] = [Parsed(values) for values in np.ascontiguousarray(matrix.T)]
    for column, coded in codes.items():
        cells = np.array([cell.strip() for cell in coded], object)
        if any(cell.startswith('"') for cell in cells):
            raise ValueError("a quote follows a blank")
        columns[column] = cells[matrix[:, column].astype(int)].tolist()
    return replace(sample, columns=columns, lines=range(len(matrix)))


def _gaps_filled(raw: bytes, delimiter: str) -> bytes:
    mark = delimiter.encode()
    for gap in (b"NA", b"?") if delimiter == " " else (b"", b"NA", b"?"):
        for before, after in (mark, mark), (mark, mark), (b"\n", mark), (mark, b"\n"):
            raw = raw.replace(before + gap + after, before + b"nan" + after)
    return raw
