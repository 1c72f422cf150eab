"""Which format a file is in. Its content decides, and not its name."""

import re
from pathlib import Path

from rennala_core import limits
from rennala_core.data.arff import is_arff, parse_arff
from rennala_core.data.delimited import parse_delimited
from rennala_core.data.parquet import MAGIC, parse_parquet
from rennala_core.data.sysstat import is_sysstat, parse_sysstat
from rennala_core.data.table import Table
from rennala_core.data.text import read_bytes, to_text

_BLANK = r"[^\S\n]"
_LIBSVM = re.compile(
    rf"^{_BLANK}*+([^\s,;#]++|\d++(,\d++)++){_BLANK}++(qid:\d++{_BLANK}++)?\d++:[^\s:,;]++"
    rf"({_BLANK}++\d++:|{_BLANK}*+(#|$))",
    re.MULTILINE,
)


def read_file(path: Path) -> Table | str:
    """Its text or, if it is not text, its table."""
    raw = read_bytes(path, _limit_for)
    return parse_parquet(raw, path) if raw.startswith(MAGIC) else to_text(raw, path)


def is_libsvm(text: str) -> bool:
    return not is_arff(text) and bool(_LIBSVM.search(text[:100_000]))


def table_of(content: Table | str, path: Path, header: bool | None = None) -> Table:
    if isinstance(content, Table):
        return content
    if is_arff(content):
        return parse_arff(content, path)
    if is_sysstat(content):
        return parse_sysstat(content, path)
    return parse_delimited(content, path, header)


def _limit_for(head: bytes) -> int:
    text = head.replace(b"\0", b"").replace(b"\r", b"\n").decode("ascii", "ignore")
    return limits.DATA_BYTES if is_libsvm(text) else limits.TABLE_BYTES
