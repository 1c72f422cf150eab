"""ARFF, the format of Weka and OpenML."""

import re
from pathlib import Path

from rennala_core import limits
from rennala_core.data.table import Table, distinct_names
from rennala_core.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf" *+((?:{_QUOTED}|[^,\t%])*+)(?:%.*|,\s*+|\t\s*+,?|$)")
_MOST_CELLS = limits.TABLE_BYTES // 2  # as many as a dense file could hold


def is_arff(text: str) -> bool:
    return bool(re.match(r"(\s*+%.*+)*+\s*+@relation\s", text[: 1 << 20], re.IGNORECASE))


def parse_arff(text: str, path: Path) -> Table:
    numbered = enumerate(map(str.strip, text.split("\n")), start=1)
    lines = ((number, line) for number, line in numbered if line and not line.startswith("%"))
    names: list[str] = []
    nominal: dict[int, str] = {}  # with the first category, which a sparse row leaves out
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if found := _ATTRIBUTE.fullmatch(line):
            if found[2].startswith("{"):
                nominal[len(names)] = _unquoted(_cells(found[2][1:].rpartition("}")[0])[0])
            names.append(_unquoted(found[1]))
        elif not line.lower().startswith("@relation"):
            raise InputError(f"{path}, line {number}: should be '@attribute NAME TYPE' or '@data'")
    rows: list[list[str]] = []
    numbers = []
    absent = [nominal.get(column, "0") for column in range(len(names))]
    for number, line in lines:
        row = _expanded(line, absent) if line.startswith("{") else _cells(line)
        if len(row) != len(names) or len(rows) * len(names) > _MOST_CELLS:
            raise InputError(
                f"{path}, line {number}: does not fit the {len(names)} attributes, or is past the "
                "size of a table; for sparse rows, use LIBSVM"
            )
        rows.append(list(map(_unquoted, row)))
        numbers.append(number)
    if not rows:
        raise InputError(f"{path}: has no rows after @data")
    columns = list(zip(*rows, strict=True))
    return Table(
        path, distinct_names(names), [*columns], numbers, ",", True, {}, frozenset(nominal)
    )


def _cells(line: str) -> list[str]:
    cells = [found[1].strip() for found in _CELL.finditer(line)]
    return cells[:-1] or cells  # the last is the empty match at the line's end


def _expanded(line: str, absent: list[str]) -> list[str]:
    """A sparse row, `{1 x, 3 y}`. Empty if it is malformed."""
    row = list(absent)
    for pair in filter(None, _cells(line[1:].rpartition("}")[0])):
        index, _, cell = pair.partition(" ")
        if not index.isdecimal() or len(index) > 9 or int(index) >= len(row):
            return []
        row[int(index)] = cell.strip()
    return row


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell
