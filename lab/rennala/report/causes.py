"""Splits the gap between a run's measured and predicted time among four causes.

A round's *excess* is how much later it ended than it ideally would have, given when it really
began. Parts of the excess were measured: the server timed its own step, and the worker that ended
the round timed its two trips and its lag behind its schedule.

The rest of the excess goes to a fault if one was in force. Otherwise it goes to compute if a worker
was behind its schedule, and otherwise to the network. A delay also moves later rounds to times at
which the powers differ, so the totals are scaled to add up to the whole gap.
"""

import numpy as np

from rennala.report.series import Series
from rennala_core.arrays import Array

CAUSES = ("network", "server", "slow compute", "faults")


def causes_of(run: Series) -> dict[str, float]:
    """Returns the seconds lost to each cause, or nothing if the run has no prediction."""
    if not len(run.time) or not np.isfinite(run.predicted[-1]):
        return {}
    # An asynchronous method has no common rounds, and so no ideal time for any.
    parts = _asynchronous(run) if np.isnan(run.ideal).all() else _by_round(run)
    difference = run.last - float(run.predicted[-1])
    # If no excess was found, the whole gap goes to the first cause, the network.
    fractions = parts / parts.sum() if parts.sum() > 0 else np.eye(len(CAUSES))[0]
    causes = dict(zip(CAUSES, (fractions * difference).tolist(), strict=True))
    if run.halted_by:  # the wait after the last round
        causes["faults"] += run.end - run.last
    return causes


def _by_round(run: Series) -> Array:
    """Returns the seconds of excess for each of `CAUSES`, summed over the rounds."""
    starts = np.concatenate([[0.0], run.time[:-1]])
    struck = np.zeros(len(run.time), bool)  # the rounds that a fault overlapped
    for span in run.fault_spans:
        struck[np.searchsorted(run.time, span.start) : np.searchsorted(starts, span.end)] = True
    server, network, overrun = run.delays.T
    left = np.nan_to_num(np.maximum(run.time - run.ideal, 0))  # the excess not yet explained

    def take(measured: Array) -> Array:
        """Moves the measured seconds out of `left`, as far as they fit, and returns them."""
        # A fault can inflate any measurement, so during a fault a cause gets at most its median.
        usual = np.median(measured[~struck]) if not struck.all() else 0.0
        taken: Array = np.minimum(left, np.where(struck, np.minimum(measured, usual), measured))
        np.subtract(left, taken, out=left)
        return taken

    server = take(server)
    network = take(network)
    compute = take(overrun)
    behind = ~struck & (run.has_slow_worker | (compute > network))
    network_total = network.sum() + left[~struck & ~behind].sum()
    return np.array(
        [network_total, server.sum(), compute.sum() + left[behind].sum(), left[struck].sum()]
    )


def _asynchronous(run: Series) -> Array:
    """Returns the seconds that workers lost to each of `CAUSES`, for a method with no rounds."""
    # A trip that a fault held up is the fault's doing, and the median leaves those out.
    typical = np.median(run.delays, axis=0) if run.fault_spans else run.delays.mean(axis=0)
    server, network, overrun = typical * len(run.delays)
    size = run.size
    faults = sum((s.end - s.start) * (size if s.worker == "server" else 1) for s in run.fault_spans)
    return np.array([network, server, overrun, faults])
