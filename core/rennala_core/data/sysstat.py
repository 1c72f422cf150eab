"""What `sar`, `mpstat` and `pidstat` print: a banner, headers with a time, and averages."""

import re
from datetime import date, timedelta
from pathlib import Path

from rennala_core.data.cells import looks_numeric
from rennala_core.data.table import Table, distinct_names
from rennala_core.errors import InputError

_LINE = re.compile(r"^(\d\d)[:.](\d\d[:.]\d\d)(?: ([AaPp][Mm]))?[ \t]++(.*)$", re.MULTILINE)


def is_sysstat(text: str) -> bool:
    """The first line that begins with a time has names after it, and the next has numbers."""
    head = re.sub(r"\A\s*Linux .*|.*LINUX RESTART.*", "", text[:10_000]).lstrip()
    lines = [_LINE.match(line) for line in head.split("\n", 2)[:2]]
    numbers = [any(map(looks_numeric, line[4].split())) for line in lines if line]
    return numbers == [False, True]


def parse_sysstat(text: str, path: Path) -> Table:
    """Of several reports in one file, the first. They are in time order, so midnight is known."""
    names: list[str] = []
    rows, numbers = [], []
    day, last, is_ours = date(2001, 1, 1), "", True
    for number, line in enumerate(text.split("\n"), start=1):
        if not (found := _LINE.match(line)) or "LINUX RESTART" in line:
            continue
        if not any(map(looks_numeric, cells := found[4].split())):
            names = names or cells
            is_ours = cells == names
        elif is_ours:
            if len(cells := found[4].split(None, len(names) - 1)) != len(names):
                raise InputError(f"{path}, line {number}: is cut short; remove it")
            hour = int(found[1])
            hour = hour % 12 + 12 * (found[3].upper() == "PM") if found[3] else hour
            time = f"{hour:02}:{found[2].replace('.', ':')}"
            day, last = day + timedelta(days=time < last), time
            rows.append([f"{day} {time}", *map(str.strip, cells)])
            numbers.append(number)
    if not rows:
        raise InputError(f"{path}: has a header and no rows")
    return Table(
        path, distinct_names(["time", *names]), [*zip(*rows, strict=True)], numbers, " ", True
    )
