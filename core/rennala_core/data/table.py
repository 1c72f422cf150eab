"""Named columns of cells, from whichever format they were read."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rennala_core.arrays import Array
from rennala_core.errors import InputError, suggest


class Parsed(Sequence[str]):
    """A column that is numbers already, with NaN for missing. Its cells are spelt on demand."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Parsed(self.values[index])
        return repr(float(self.values[index])).removesuffix(".0")


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]  # "column 0", "column 1", … where the file gives none
    columns: list[Sequence[str]]
    lines: Sequence[int]  # of each row, in the file
    delimiter: str
    has_header: bool
    units: dict[int, str] = field(default_factory=dict)  # from a second line of the header
    nominal: frozenset[int] = frozenset()  # columns that are categories, even if they are digits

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


def distinct_names(titles: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for position, title in enumerate(titles):
        name = " ".join(title.split()) or f"column {position}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
