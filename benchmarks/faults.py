"""What faults and delays cost: `python benchmarks/faults.py`."""

from itertools import pairwise, product

from workloads import Workload, experiment_of, run, spread


def longest_round(kind, upload):
    """With one of four workers lost, over the 100 ms that the other three would need."""
    document = experiment_of(Workload([100] * 4, 30, 1_000, 40, 2))
    document["faults"] = [{"at": 1.03, "worker": 3, "kind": kind}]
    _, rounds = run(document, {"method.upload": upload})
    assert 3 in rounds[5]["counts"] and 3 not in rounds[-1]["counts"], "the fault did not fire"
    return max(b - a for a, b in pairwise([0, *(row["time"] for row in rounds)])) / 0.1


def over_modelled(delay, upload):
    document = experiment_of(
        Workload([100, 100, 50, 25], 28, 1_000, int(3 / (0.1 + 3 * delay)), 1.1)
    )
    for worker in document["workers"]:
        worker["link"] = {"delay": delay}
    summary, _ = run(document, {"method.upload": upload})
    return summary["time"] / summary["modelled"]


if __name__ == "__main__":
    print("longest round, over what three workers need (target: at most 2)")
    for kind, upload in product(["kill", "freeze", "partition"], ["each", "sum"]):
        print(
            f"  {kind:10}{upload:5}",
            spread([longest_round(kind, upload) for _ in range(3)]),
            flush=True,
        )
    print("measured over modelled time (target: 0.9 to 1.1)")
    for delay, upload in product([0.01, 0.05, 0.2], ["each", "sum"]):
        print(
            f"  {delay:<10}{upload:5}",
            spread([over_modelled(delay, upload) for _ in range(3)]),
            flush=True,
        )
