"""Converts between TOML text and an `Experiment`. Errors name the file, the key and the remedy.

A *document* is the step in between: the plain nested dict that TOML parses to. *Overrides* map
dotted keys, such as `method.name`, to values that replace the file's, as `--set` does.
"""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rennala_core import limits
from rennala_core.data.text import read_text
from rennala_core.errors import InputError
from rennala_core.spec.base import Table
from rennala_core.spec.experiment import Experiment, replaced_table
from rennala_core.spec.faults import LINK_KEYS, Fault
from rennala_core.spec.power_table import PowerTable
from rennala_core.spec.powers import PowerSpec
from rennala_core.spec.relocation import finder_for
from rennala_core.spec.update import REPLACED

AnyTable = TypeVar("AnyTable", bound=Table)

VARIANTS = "variants"  # the tables that only a study reads
# TOML has no .5. The first group passes over quoted text.
_BARE_FRACTION = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*')|(?<![^\s\[,=+-])\.(?=\d)""")
_EITHER = {"rounds": "epochs", "epochs": "rounds"}  # overriding one removes the other


def read_experiment(path: Path, overrides: Mapping[str, Any] | None = None) -> Experiment:
    return parse_experiment(read_text(path, limits.EXPERIMENT_BYTES), path, overrides)


def parse_experiment(text: str, path: Path, overrides: Mapping[str, Any] | None) -> Experiment:
    """Parses an experiment. `path` is the text's file, to which its own paths are relative."""
    document = parse_toml(text, str(path))
    find = finder_for(text, path.parent)
    return from_document(document, str(path), path.parent, overrides, find)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parses TOML, or raises an InputError that quotes the bad line. `source` names the text."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        if re.search("[“”‘’]", line):
            hint = "; use straight quotes"
        elif "\\" in line:
            hint = "; write paths with /"
        else:
            hint = ""
        quoted = f"\n  {line[:200]}" if line else ""
        raise InputError(f"{source}: not valid TOML: {error}{hint}{quoted}") from None


def from_document(
    document: Mapping[str, Any],
    source: str,
    folder: Path,
    overrides: Mapping[str, Any] | None = None,
    find: Callable[[Path], Path] | None = None,
) -> Experiment:
    """Applies the overrides to a copy of the document, and checks the result.

    `source` names the document in errors. Relative paths start at `folder`, and absolute paths are
    passed through `find` if that is given.
    """
    document = deepcopy({key: value for key, value in document.items() if key != VARIANTS})
    for key, value in (overrides or {}).items():
        _assign(document, key, deepcopy(value))
        if (other := _EITHER.get(key)) and other not in (overrides or {}):
            document.pop(other, None)
    return _validate(Experiment, document, source, {"folder": folder, "find": find})


def to_document(table: Table, *, filled: bool = False) -> dict[str, Any]:
    """Returns the table as a document, with its defaults written out.

    Some defaults are written only if `filled`, because leaving those keys out has a meaning. A
    factory's optimizer forbids the keys that it replaces. And a method that the user did not name
    is refused if the workers turn out to hold shards.
    """
    document = table.model_dump(exclude_none=True)
    if document.get("epochs"):
        del document["rounds"]
    if isinstance(table, Experiment) and not filled:
        name, update_table = replaced_table(table)  # `[local]` if there is one, or else `[method]`
        for key in set(REPLACED) - update_table.model_fields_set:
            del document[name][key]
        if "name" not in table.method.model_fields_set:
            del document["method"]["name"]
    return document


def to_toml(experiment: Experiment, *, filled: bool = True) -> str:
    """Returns the experiment as TOML for a run's folder. See `to_document` for `filled`."""
    document = to_document(experiment, filled=filled)
    document["method"]["name"] = experiment.method.name
    document.setdefault("min_workers", experiment.needed)
    for group in document["workers"]:
        power = group.get("power", {})
        if power.get("kind") == "constant" and power["scale"] == 1:
            group["power"] = power["value"]  # the short form, as in `power = 100`
    return tomli_w.dumps(document)


class _PowerOnly(Table):
    power: PowerSpec


def read_power(power: Any, source: str) -> PowerTable:
    """Checks a power that is given by itself, as a number or a table."""
    return _validate(_PowerOnly, {"power": power}, source, {}).power


def read_live_fault(table: Any) -> Fault:
    """Checks a fault that an operator injects into a running cluster.

    Such a fault begins at once. It may hold no tables, so that it cannot name a file or code.
    """
    keys = {"kind", "duration", "direction", *LINK_KEYS}
    if not isinstance(table, dict) or any(k not in keys or type(table[k]) is dict for k in table):
        raise InputError(f"a live fault takes numbers and names, for {', '.join(sorted(keys))}")
    return _validate(Fault, table, "the fault", {})


def parse_value(text: str) -> Any:
    """Returns the text as a TOML value, or else as it is, so that quotes may be left off."""
    with_zeros = _BARE_FRACTION.sub(lambda found: found[1] or "0.", text)
    try:
        return tomllib.loads(f"value = {with_zeros}")["value"]
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith(("{", "[")):
            raise InputError(f"{text!r} is not a valid TOML value: {error}") from None
        return text


def to_inline(value: Any) -> str:
    """Returns the text from which `parse_value` would make the value."""
    if isinstance(value, Mapping):
        pairs = (f"{to_inline(key)} = {to_inline(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, np.ndarray | np.generic):
        return to_inline(value.tolist())
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(to_inline, value)) + "]"
    try:
        text = tomli_w.dumps({"value": str(value) if isinstance(value, Path) else value})
    except TypeError:
        raise InputError(f"{value!r:.80} cannot be the value of a key") from None
    return text.removeprefix("value = ").strip()


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Parses the KEY=VALUE arguments of `--set`."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: expected KEY=VALUE, such as method.name=malenia")
        overrides[key.strip()] = parse_value(value.strip())
    return overrides


def _assign(document: dict[str, Any], key: str, value: Any) -> None:
    """Sets a key such as `method.name`, `workers.0.power` or `workers[0].power`.

    Missing tables are made on the way. An index just past the end of a list appends a table.
    """
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    node: Any = document
    while True:
        part, *parts = parts
        index: str | int = part
        if isinstance(node, list):
            if not part.isdecimal() and len(node) == 1:
                # The list has only one table, so the index may be left out.
                parts = [part, *parts]
                part = "0"
            if not part.isdecimal() or int(part) > len(node):
                raise InputError(
                    f"--set {key}: say which of the {len(node)}, as in workers.0.power"
                )
            index = int(part)
            if index == len(node):
                node.append({})
        elif not isinstance(node, dict):
            raise InputError(f"--set {key}: {node!r} is not a table, so it has no {part!r}")
        elif parts:
            node.setdefault(part, [{}] if part in ("workers", "faults") else {})
        if not parts:
            node[index] = value
            return
        node = node[index]


def _validate(cls: type[AnyTable], document: Any, source: str, context: object) -> AnyTable:
    """Checks the document as a `cls`, or raises an InputError that lists the first ten problems."""
    try:
        return cls.model_validate(document, context=context)
    except ValidationError as error:
        lines = [f"{source}: {_describe(each)}" for each in error.errors()[:10]]
        raise InputError("\n".join(lines)) from None


def _describe(error: ErrorDetails) -> str:
    """Words one of pydantic's errors as "key: what is wrong"."""
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"])
    if error["type"] == "value_error":
        message = str(error["ctx"]["error"])
    elif error["type"] == "too_short" and not error["input"]:
        message = "must not be empty"
    elif error["type"] == "missing":
        message = "is missing; add it"
    elif error["type"] == "list_type" and key in (".workers", ".faults"):
        message = f"should be a list of tables; write [[{key[1:]}]] with double brackets"
    else:
        message = f"{error['msg'].removeprefix('Input ')}, not {error['input']!r:.80}"
    return f"{key[1:]}: {message}" if key else message
