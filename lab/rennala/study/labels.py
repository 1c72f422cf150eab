"""Writes a study's keys and values as short labels for its figures."""

import re
import textwrap
from typing import Any

from rennala.study.axes import Axis, as_typed
from rennala.study.comparison import Comparison, Condition

_NAMES = {
    "workers.count": "workers",
    "workers.decay": "decay of the powers",
    "workers.cost.args.s": "shape s of the random cost",
    "chaos.every": "mean time between faults",
    "chaos.duration": "mean length of a fault",
}
_IN_SECONDS = "delay", "jitter", "every", "duration", "mean_up", "mean_down", "max_time"


def panel_title(study: Comparison, condition: Condition, skip: int = 0) -> str:
    """Returns a line of "key = value" for each axis of the condition after the first `skip`."""
    lines = []
    for axis, index in list(zip(study.design.conditions, condition, strict=True))[skip:]:
        unit = " s" if is_time(axis) else ""
        lines.append(wrapped(f"{axis_name(study, axis)} = {value_labels(axis)[index]}{unit}", 32))
    return "\n".join(lines)


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=4, placeholder="…")


def value_labels(axis: Axis) -> list[str]:
    """Returns a label for each value. A table's label has only the keys on which tables differ."""

    def brief(table: dict[str, Any]) -> str:
        own = (k for k in table if any(other.get(k) != table[k] for other in axis.values))
        words = (as_typed(table[k]) if k == "kind" else f"{k}={as_typed(table[k])}" for k in own)
        return " ".join(words) or "{}"

    are_tables = len(axis.values) > 1 and all(isinstance(each, dict) for each in axis.values)
    return list(map(brief if are_tables else as_typed, axis.values))


def axis_name(study: Comparison, axis: Axis) -> str:
    """Returns a short name for the axis, or its whole key if another axis has that short name."""

    def short(key: str) -> str:
        key = re.sub(r"\.\d+\b|\[\d+\]", "", key)
        plain = re.sub(r"^(workers|problem(\.args)?|method)\.", "", key)
        return _NAMES.get(key, re.sub("[._]", " ", plain))

    alike = sum(short(each.key) == short(axis.key) for each in study.design.conditions)
    return axis.key if alike > 1 else short(axis.key)


def is_time(axis: Axis) -> bool:
    return axis.key.rpartition(".")[2] in _IN_SECONDS and axis.is_numeric
