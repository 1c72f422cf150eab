"""A real run's totals mean what a simulated run's do."""

QUADRATIC = {"kind": "quadratic", "dimension": 10}
MODEL_BYTES = 80


def test_bytes_are_those_of_tensors_alone(lab):
    method, workers = (
        {"name": "minibatch", "batch_size": 1},
        [{"power": 50, "link": {"delay": 0.02}}],
    )
    (worker,) = lab.run(rounds=10, problem=QUADRATIC, method=method, workers=workers).summary[
        "workers"
    ]
    assert worker["bytes_sent"] == 10 * MODEL_BYTES
    assert 10 * MODEL_BYTES <= worker["bytes_received"] <= 11 * MODEL_BYTES
    assert 10 / 50 <= worker["used_seconds"] <= worker["busy_seconds"] + 1e-6
    assert worker["busy_seconds"] <= lab.out.summary["time"] - 10 * 2 * 0.02 + 1 / 50


def test_a_worker_too_slow_for_one_gradient_has_computed_none_and_was_busy(lab):
    def has_reported():
        return (lab.out.path / "summary.json").exists() and lab.out.summary["workers"][1][
            "busy_seconds"
        ]

    workers = [{"power": 50}, {"power": 1e-4}]
    run = lab.run_until(has_reported, problem=QUADRATIC, method={"batch_size": 5}, workers=workers)
    fast, slow = run.summary["workers"]
    assert (slow["computed"], slow["used_seconds"]) == (0, 0)
    assert fast["computed"] >= fast["used"] and fast["used_seconds"] >= fast["used"] / 50 - 1e-3
