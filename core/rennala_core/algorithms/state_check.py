"""Checks that a checkpoint would bring an algorithm's attributes back as they are."""

import inspect
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from rennala_core.algorithms.run_view import PLAIN
from rennala_core.errors import InputError
from rennala_core.methods.algorithm import Algorithm
from rennala_core.packing import Packer, Unsendable
from rennala_core.plugins import where


def check_state(algorithm: Algorithm) -> None:
    """Raises InputError, with the name and line, for an attribute that a resume would change."""
    cls = type(algorithm)
    for name, value in vars(algorithm).items():
        try:
            Packer().describe(value)
        except Unsendable as error:
            raise InputError(
                f"{cls.__name__} keeps a {error} in `self.{name}` ({_line_of(cls, name)}), which "
                f"cannot be checkpointed; keep only {PLAIN}"
            ) from None
    if names := _sharing_memory(vars(algorithm)):
        first, second = names
        other = "itself" if first == second else f"`self.{first}`"
        raise InputError(
            f"{cls.__name__} keeps a part of {other} again in `self.{second}` "
            f"({_line_of(cls, second)}). After a resume, a change to one would no longer reach the "
            "other; keep a .copy(), or an index"
        )


def _sharing_memory(state: dict[str, Any]) -> tuple[str, str] | None:
    """Returns two attributes that hold one container, or writable views of one array.

    One array that is held twice is no trouble, because a checkpoint keeps it so.
    """
    owners: dict[int, str] = {}  # by id
    arrays: list[tuple[int, int, int, str, Any]] = []
    for name, value in state.items():
        for part in _mutable_parts(value):
            is_array = isinstance(part, np.ndarray)
            if id(part) in owners and not is_array:
                return owners[id(part)], name
            if id(part) not in owners and is_array and part.flags.writeable and part.size:
                arrays.append((*byte_bounds(part), len(arrays), name, part))
            owners[id(part)] = name
    arrays.sort(key=lambda each: each[:3])
    reaching: list[tuple[Any, ...]] = []  # the arrays that end after the current one begins
    for start, end, order, name, array in arrays:
        reaching = [each for each in reaching if each[0] > start]
        for _, its_order, its_name, other in reaching:
            if np.shares_memory(array, other):
                return (its_name, name) if its_order < order else (name, its_name)
        reaching.append((end, order, name, array))
    return None


def _mutable_parts(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray | list | set | dict | deque):
        yield value
    if isinstance(value, list | tuple | dict | deque):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _mutable_parts(item)


def _line_of(cls: type, attribute: str) -> str | None:
    """Returns the first line of the class that names the attribute."""
    with suppress(OSError, TypeError):
        lines, first = inspect.getsourcelines(cls)
        for number, line in enumerate(lines, first):
            if re.search(rf"self\.{attribute}\b", line):
                return f"{inspect.getfile(cls)}, line {number}"
    return where(cls)
