import json

from harness import Folder


def test_a_sweep_marks_a_diverging_setting_and_names_the_best_of_each_method(lab):
    file = lab.write(
        rounds=60, problem={"kind": "quadratic", "dimension": 5}, method={"batch_size": 4}
    )
    vary = ["--vary", "method.step_size=1e9,4,0.01,0.5", "method.name=rennala,minibatch"]
    printed = lab.call("sweep", file, *vary, "--out", "out").stdout.splitlines()
    results = json.loads((lab.out.path / "sweep.json").read_text())
    assert [trial["status"] for trial in results["trials"]] == ["diverged"] * 4 + ["finished"] * 4
    assert sum("diverged" in line for line in printed) == 4
    for line, name, run in zip(printed[-2:], ["rennala", "minibatch"], "78", strict=True):
        assert line.split()[:2] == [name, "method.step_size=0.5"]
        rounds = Folder(lab.out.path / run).rounds
        arrival = next(row["time"] for row in rounds if row["loss"] <= results["target_loss"])
        assert results["trials"][int(run) - 1]["time_to_target"] == arrival
    assert "diverged" in (lab.out.path / "report.html").read_text()


def test_a_live_sweep_runs_real_processes(lab):
    file = lab.write(rounds=3, problem={"kind": "chain"}, workers=[{}])
    lab.call("sweep", file, "--vary", "seed=1,2", "--live", "--out", "out")
    assert [Folder(lab.out.path / run).summary["simulated"] for run in "12"] == [False, False]


def test_a_bad_value_is_found_before_anything_runs(lab):
    said = lab.call("sweep", lab.write(), "--vary", "method.name=rennala,asink", expect=2).stderr
    assert "did you mean 'async'" in said and not (lab.path / "runs").exists()
