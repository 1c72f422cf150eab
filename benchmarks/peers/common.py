"""What the peers share. Each is given a JSON setting, and prints the seconds that its rounds took.

A setting has `powers`, `batch_size`, `parameters` and `rounds`; `quotas` for a synchronous peer;
and `outages`, which gives each worker the start and the end of its outage, and their period.
"""

import json
import sys
import time

import numpy as np

SETTING = json.loads(sys.argv[1]) if sys.argv[1:] and sys.argv[1].startswith("{") else {}
STEP_SIZE = np.float32(0.1)


def next_deadline(setting, worker, start):
    """When one gradient begun at `start` ends, in seconds from the beginning of round 1."""
    needed = 1 / setting["powers"][worker]
    if not setting["outages"]:
        return start + needed
    down, up, period = setting["outages"][worker]
    cycle = start // period * period
    while True:
        for begin, end in (cycle, cycle + down), (cycle + up, cycle + period):
            available = max(0, end - max(begin, start))
            if available >= needed - 1e-12:
                return max(begin, start) + needed
            needed -= available
        cycle += period


def local_sum(setting, worker, x, epoch):
    """A synchronous worker's part of a round: compute at full speed, and wait for the schedule."""
    deadline, total = time.monotonic() - epoch, None
    for _ in range(setting["quotas"][worker]):
        deadline = next_deadline(setting, worker, deadline)
        total = x + 1 if total is None else np.add(total, x + 1, out=total)
    time.sleep(max(0, deadline - (time.monotonic() - epoch)))
    return total


def finish(setting, x, seconds):
    """Every peer must have done the same training."""
    expected = (1 - STEP_SIZE) ** setting["rounds"] - 1
    assert np.allclose(x, expected, atol=1e-3), (x[:3], expected)
    print(f"seconds {seconds}", flush=True)
