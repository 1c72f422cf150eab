"""The JSON of a Prometheus range query, as a table: time, value, and a column for each label."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rennala_core.data.table import Parsed, Table, distinct_names
from rennala_core.errors import InputError


def parse_prometheus(text: str, path: Path) -> Table:
    try:
        document = json.loads(text)
        series = document.get("data", document)["result"]
        pairs = np.array([pair for each in series for pair in each["values"]], float)
        times, values = np.where(np.isfinite(pairs), pairs, np.nan).T
        labels = sorted({label for each in series for label in each["metric"]})
        columns: list[Sequence[str]] = [Parsed(times), Parsed(values)]
        for label in labels:
            columns.append([str(s["metric"].get(label, "")) for s in series for _ in s["values"]])
        names = distinct_names(["time", "value", *labels])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise InputError(
            f"{path}: has no samples of a range query; save the answer of /api/v1/query_range"
        ) from None
    return Table(path, names, columns, [1] * len(pairs), ",", True)
