"""A `data` key, turned into rows that a linear model can train on."""

from pathlib import Path

import numpy as np

from rennala_core import limits
from rennala_core.data.libsvm import parse_libsvm
from rennala_core.data.rows import Rows
from rennala_core.data.text import read_text
from rennala_core.errors import InputError
from rennala_core.spec.problems import BUILT_IN_DATA, LinearTable


def load_rows(table: LinearTable) -> tuple[Rows, int]:
    """The rows and the number of classes, which is 0 for least squares."""
    if table.data in BUILT_IN_DATA:
        rows = _built_in(table.data)
    else:
        path = Path(table.data)
        rows = parse_libsvm(read_text(path, limits.DATA_BYTES), path)
        if not len(rows):
            raise InputError(f"{path}: has no rows")
        if not rows.features[:, :1].nnz:
            rows = Rows(rows.features[:, 1:], rows.targets)
    if table.kind == "least-squares":
        return Rows(rows.features, rows.targets.astype(float)), 0
    classes, targets = np.unique(rows.targets, return_inverse=True)
    if not 2 <= len(classes) <= limits.CLASSES:
        raise InputError(f"{table.data}: has {len(classes)} classes; logistic needs 2 or more")
    return Rows(rows.features, targets), len(classes)


def _built_in(name: str) -> Rows:
    from sklearn import datasets

    features, targets = getattr(datasets, "load_" + name.replace("-", "_"))(return_X_y=True)
    if name == "digits":
        return Rows(features / 16, targets)
    return Rows((features - features.mean(0)) / features.std(0), targets)
