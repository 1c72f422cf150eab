"""Measured time over t̄_k, on this product alone: `python benchmarks/overhead.py [WORKLOAD …]`."""

import sys

from workloads import WORKLOADS, experiment_of, run, spread

if __name__ == "__main__":
    for name in sys.argv[1:] or WORKLOADS:
        ratios = [run(experiment_of(WORKLOADS[name]))[0]["ratio"] for _ in range(3)]
        print(f"{name:6} {spread(ratios)}  target {WORKLOADS[name].target:.2f}", flush=True)
