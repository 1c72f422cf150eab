"""Where the difference between the measured and the predicted time went.

A round's excess is its measured length less its ideal length from its measured start. The server
timed its own step, and the worker that ended the round timed its two trips. What those leave goes
to a fault if one was in force, else to compute if a worker was behind its schedule, else to the
network. Lag also moves later rounds to where the powers differ, so the totals are scaled to add
up to the whole difference.
"""

import numpy as np

from rennala.report.series import Series
from rennala_core.arrays import Array

CAUSES = ("network", "server", "slow compute", "faults")


def causes_of(run: Series) -> dict[str, float]:
    """Seconds for each cause. Empty if the run has no prediction."""
    if not len(run.time) or not np.isfinite(run.predicted[-1]):
        return {}
    parts = _asynchronous(run) if np.isnan(run.ideal).all() else _by_round(run)
    difference = run.end - float(run.predicted[-1])
    shares = parts / parts.sum() if parts.sum() > 0 else np.eye(len(CAUSES))[0]
    return dict(zip(CAUSES, (shares * difference).tolist(), strict=True))


def _by_round(run: Series) -> Array:
    starts = np.concatenate([[0.0], run.time[:-1]])
    struck = np.zeros(len(run.time), bool)
    for span in run.fault_spans:
        struck[np.searchsorted(run.time, span.start) : np.searchsorted(starts, span.end)] = True
    server, network, late = run.delays.T
    left = np.nan_to_num(np.maximum(run.time - run.ideal, 0))

    def take(measured: Array) -> Array:
        # A fault can inflate any measurement, so during one each gets only its usual amount.
        usual = np.median(measured[~struck]) if not struck.all() else 0.0
        taken: Array = np.minimum(left, np.where(struck, np.minimum(measured, usual), measured))
        np.subtract(left, taken, out=left)
        return taken

    server, network, compute = take(server), take(network), take(late)
    behind = ~struck & (run.has_slow_worker | (compute > network))
    network_total = network.sum() + left[~struck & ~behind].sum()
    return np.array(
        [network_total, server.sum(), compute.sum() + left[behind].sum(), left[struck].sum()]
    )


def _asynchronous(run: Series) -> Array:
    """There are no rounds to wait for, so compare the seconds that workers lost to each cause."""
    # A trip that a fault held up is the fault's doing, and the median leaves those out.
    typical = np.median(run.delays, axis=0) if run.fault_spans else run.delays.mean(axis=0)
    server, network, late = typical * len(run.delays)
    size = run.size
    faults = sum((s.end - s.start) * (size if s.worker == "server" else 1) for s in run.fault_spans)
    return np.array([network, server, late, faults])
