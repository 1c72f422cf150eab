"""Parquet, through the extra of that name."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rennala_core import limits
from rennala_core.data.table import Parsed, Table, distinct_names
from rennala_core.errors import InputError

MAGIC = b"PAR1\x15"  # with the first byte of what follows, since a column may be named PAR1


def parse_parquet(raw: bytes, path: Path) -> Table:
    if find_spec("pyarrow") is None:
        raise InputError(f"{path}: is Parquet; install the extra: pip install '.[parquet]'")
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
        if not 0 < file.metadata.num_rows * file.metadata.num_columns <= limits.TABLE_BYTES // 2:
            raise InputError(f"{path}: has no rows, or more than {limits.TABLE_BYTES // 2:,} cells")
        table = file.read()
        # pandas stores an index that has no name as a column.
        kept = [i for i, n in enumerate(table.column_names) if not n.startswith("__index_level_")]
        columns: list[Sequence[str]] = [_cells(table.column(i)) for i in kept]
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: is damaged Parquet: {error}") from None
    names = distinct_names([table.column_names[i] for i in kept])
    nominal = (
        new for new, i in enumerate(kept) if pyarrow.types.is_dictionary(table.field(i).type)
    )
    return Table(path, names, columns, range(1, len(table) + 1), ",", True, {}, frozenset(nominal))


def _cells(column: Any) -> Parsed | list[str]:
    from pyarrow import types

    if any(fits(column.type) for fits in (types.is_integer, types.is_floating, types.is_decimal)):
        return Parsed(column.cast("float64", safe=False).to_numpy())
    if types.is_timestamp(column.type):
        column = column.cast("string")
    return ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]
