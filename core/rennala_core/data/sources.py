"""A data set as read, before it is encoded: a LIBSVM matrix, or a table of numbers and text."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rennala_core import limits
from rennala_core.arrays import Array
from rennala_core.data.arff import is_arff
from rennala_core.data.bulk import parse_bulk
from rennala_core.data.cells import is_missing
from rennala_core.data.formats import is_libsvm, read_file, table_of
from rennala_core.data.libsvm import parse_libsvm
from rennala_core.data.numbers import Numbers
from rennala_core.data.table import Table
from rennala_core.errors import InputError

BUILT_IN = ("digits", "iris", "wine", "breast-cancer", "diabetes")
SURELY_BUILT_IN = "sklearn:"  # before one of those names
AT_WORKERS = "workers"  # the `data` of a run whose rows the server never sees

Column: TypeAlias = Array  # floats with NaN for missing, or Python strings with "" for missing


class Reading(NamedTuple):
    """The keys of `[problem]` that say how to read a file."""

    kind: str
    label: str | int | None
    ignore: list[str]
    decimal: str | None
    header: bool | None = None


@dataclass
class Source:
    name: str
    targets: Column
    label: str | None = None
    matrix: Any = None  # of a LIBSVM file, whose column j holds index j, or of a built-in set
    columns: dict[str, Column] = field(default_factory=dict)  # of a table
    notes: list[str] = field(default_factory=list)


def read_source(data: str, reading: Reading) -> Source:
    if (name := data.removeprefix(SURELY_BUILT_IN)) in BUILT_IN:
        return _built_in(name)
    path = Path(data)
    if not path.exists() and (near := difflib.get_close_matches(path.name, BUILT_IN, 1)):
        raise InputError(f"{path}: there is no such file; did you mean the built-in {near[0]!r}?")
    content = read_file(path)
    if isinstance(content, str) and is_libsvm(content):
        rows = parse_libsvm(content, path)
        return Source(data, rows.targets, matrix=rows.features)
    header = True if reading.header is None and _names_a_column(reading) else reading.header
    if isinstance(content, str) and reading.decimal != "," and not is_arff(content):
        with suppress(InputError):
            if table := parse_bulk(content, path, header):
                return _from_table(table, reading)
    return _from_table(table_of(content, path, header), reading)


def _names_a_column(reading: Reading) -> bool:
    return isinstance(reading.label, str) and not re.fullmatch(r"(?i)column[ _]\d+", reading.label)


def text_column(cells: Sequence[str]) -> Column:
    """Spellings that differ only in case, spacing or a final full stop become the commonest one."""
    spellings: dict[str, str] = {}
    counts = Counter(cells)
    for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
        spellings.setdefault(category_key(cell), "" if is_missing(cell) else cell)
    chosen = {cell: spellings[category_key(cell)] for cell in counts}
    return np.array([chosen[cell] for cell in cells], object)


def category_key(cell: str) -> str:
    """The same for spellings of one word. A single letter keeps its case: codes may use both."""
    cell = unicodedata.normalize("NFKC", cell)
    return " ".join(cell.casefold().rstrip(".").split()) if len(cell) > 1 else cell


def is_text(column: Column) -> bool:
    return column.dtype == object


def missing_in(column: Column) -> Array:
    missing: Array = column == "" if is_text(column) else np.isnan(column)
    return missing


def _from_table(table: Table, reading: Reading) -> Source:
    numbers, notes = Numbers(table, reading.decimal), []
    label = table.find(-1 if reading.label is None else reading.label, "label")
    skipped = {table.find(name, "ignore") for name in reading.ignore}

    def read(column: int) -> Column:
        if (column == label or column not in table.nominal) and numbers.is_numeric(column):
            try:
                return numbers.read(column)
            except InputError:
                if column not in table.nominal:  # or else the file says that they are categories
                    raise
        if (distinct := len(set(table.columns[column]))) > limits.CATEGORIES:
            name = table.names[column]
            raise InputError(
                f"{table.path}: the text column {name!r} has {distinct:,} different values, and "
                f"the limit is {limits.CATEGORIES:,}; leave it out with ignore = [{name!r}]"
            )
        return text_column(table.columns[column])

    if label and table.has_header and table.names[0] in ("column 0", "Unnamed: 0", "rownames"):
        skipped.add(0)
        notes.append("left out the first column, which holds row names")
    targets = read(label)
    labelled = ~missing_in(targets)
    if not labelled.all():
        notes.append(f"left out {np.sum(~labelled):,} rows that have no {table.names[label]!r}")
    if is_text(targets) and reading.kind == "least-squares":
        problem = 'is not a number; set label to a column of numbers, or use kind = "logistic"'
        raise table.error(int(labelled.argmax()), label, problem)
    features = (i for i in range(len(table.names)) if i != label and i not in skipped)
    columns = {
        table.names[i]: read(i)[slice(None) if labelled.all() else labelled] for i in features
    }
    if not columns or not labelled.any():
        raise InputError(f"{table.path}: needs a column of labels, and at least one of features")
    return Source(str(table.path), targets[labelled], table.names[label], None, columns, notes)


def _built_in(name: str) -> Source:
    from sklearn import datasets

    bunch = getattr(datasets, "load_" + name.replace("-", "_"))()
    if name == "digits":
        return Source(name, bunch.target.astype(float), matrix=bunch.data / 16)
    columns = dict(zip(map(str, bunch.feature_names), bunch.data.T, strict=True))
    return Source(name, bunch.target.astype(float), "target", columns=columns)
