"""Tells overlaid runs apart: by their names, and by the keys on which their experiments differ."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rennala.report.figures import shortened
from rennala_core.folder.files import to_json
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import to_document


def names_of(folders: Sequence[Path]) -> list[str]:
    """Names each run by its folder, with more of the path if two folders have the same name."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(set(paths)):
        return [path.name for path in paths]
    return [str(path.relative_to(os.path.commonpath(paths))) for path in paths]


def distinct_labels(names: Sequence[str]) -> list[str]:
    """Returns names that fit a legend. If they would then look alike, each gets its number."""
    labels = list(map(shortened, names))
    if len(set(labels)) == len(names):
        return labels
    return [f"{number}: {name[:22]}…" for number, name in enumerate(names, start=1)]


def differences(experiments: Sequence[Experiment]) -> dict[str, list[str]]:
    """Returns each key whose value is not the same in all, with its value in each."""
    flat = [dict(_keys_in(to_document(each, filled=True))) for each in experiments]
    keys = dict.fromkeys(key for each in flat for key in each)
    rows = {key: [each.get(key, "") for each in flat] for key in keys}
    return {key: values for key, values in rows.items() if len(set(values)) > 1}


def _keys_in(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    is_tables = isinstance(value, list) and value and isinstance(value[0], dict)
    if isinstance(value, dict) or is_tables:
        for name, item in enumerate(value) if is_tables else value.items():
            yield from _keys_in(item, f"{key}.{name}".removeprefix("."))
    else:
        yield key, value if isinstance(value, str) else to_json(value)
