import csv
import json
import math
import shutil
import signal
import tomllib

import pytest

from support.harness import ROOT, Folder, is_gone, wait_for


@pytest.mark.reports
def test_a_sweep_marks_a_diverging_setting_and_names_the_best_of_each_method(lab):
    file = lab.write(
        rounds=60, problem={"kind": "quadratic", "dimension": 5}, method={"batch_size": 4}
    )
    vary = ["--vary", "method.step_size=1e9,4,0.01,0.5", "method.name=rennala,minibatch"]
    printed = lab.call("sweep", file, *vary, "--out", "out").stdout.splitlines()
    results = json.loads((lab.out.path / "sweep.json").read_text())
    assert [trial["status"] for trial in results["trials"]] == ["diverged"] * 4 + ["finished"] * 4
    assert sum("diverged" in line for line in printed) == 4
    for line, name, run in zip(printed[-3:-1], ["rennala", "minibatch"], "78", strict=True):
        assert line.startswith(name) and "method.step_size=0.5" in line
        rounds = Folder(lab.out.path / run).rounds
        arrival = next(row["time"] for row in rounds if row["loss"] <= results["target_loss"])
        assert results["trials"][int(run) - 1]["time_to_target"] == arrival
    assert "diverged" in (lab.out.path / "report.html").read_text()


@pytest.mark.reports
def test_a_live_sweep_runs_real_processes_and_its_runs_share_no_cores(lab, monkeypatch):
    file = lab.write(rounds=3, problem={"kind": "chain"}, workers=[{}])
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr("os.cpu_count", lambda: 3)
    lab.call("sweep", file, "--vary", "seed=1,2", "--live", "--jobs", "2", "--out", "out")
    ended, began = (lab.out.path / name for name in ("1/summary.json", "2/start.safetensors"))
    assert ended.stat().st_mtime_ns <= began.stat().st_mtime_ns
    assert [Folder(lab.out.path / run).summary["simulated"] for run in "12"] == [False, False]
    assert [row["seed"] for row in table(lab)] == ["1", "2"]
    assert "Measured, modelled and predicted" in (lab.out.path / "report.html").read_text()


def test_a_bad_value_is_found_before_anything_runs(lab):
    said = lab.call("sweep", lab.write(), "--vary", "method.name=rennala,asink", expect=2).stderr
    assert "did you mean 'async'" in said and not (lab.path / "runs").exists()


def bowl(**args):
    return {
        "kind": "python",
        "factory": f"{ROOT}/tests/support/study_problems.py:Bowl",
        "args": args,
    }


def table(lab, name="out"):
    with (lab.path / name / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def trials(lab):
    return json.loads((lab.out.path / "sweep.json").read_text())["trials"]


@pytest.mark.reports
def test_a_study_agrees_with_closed_forms_and_tunes_only_what_it_was_told_to(lab):
    powers, size, target = (40, 10), 10, 0.01
    file = lab.write(
        rounds=25,
        target_loss=target,
        problem=bowl(),
        method={"batch_size": size},
        workers=[{"power": power} for power in powers],
    )
    flags = "--vary method.name=rennala,minibatch method.step_size=0.1,0.5,0.3 --seeds 2 --jobs 2"
    flags += " --across workers.1.link.delay=0,0.1,0.5 --out out --figures pdf"
    printed = lab.call("sweep", file, *flags.split()).stdout
    rows = table(lab)
    keys = ["method.name", "method.step_size", "workers.1.link.delay", "seed", "status", "rounds"]
    keys += ["time", "predicted", "modelled", "time_to_target", "loss", "folder"]
    assert list(rows[0])[: len(keys)] == keys and len(rows) == 2 * 3 * 3 * 2
    for row in rows:
        step, delay = float(row["method.step_size"]), float(row["workers.1.link.delay"])
        needed = math.ceil(math.log(2 * target) / math.log((1 - step) ** 2))
        is_rennala = row["method.name"] == "rennala"
        ideal = size / sum(powers) if is_rennala else size / 2 / min(powers)
        assert float(row["predicted"]) == pytest.approx(25 * ideal)
        assert float(row["loss"]) == pytest.approx((1 - step) ** 50 / 2)
        if is_rennala and delay:  # at worst, the near worker does it all
            assert needed * ideal < float(row["time_to_target"]) <= needed * size / 40 + 1e-9
        else:
            assert float(row["time_to_target"]) == pytest.approx(needed * (ideal + 2 * delay))
            assert float(row["time"]) == pytest.approx(25 * (ideal + 2 * delay))
        assert Folder(lab.out.path / row["folder"]).summary["time"] == float(row["time"])
    best = [trial for trial in trials(lab) if trial["best"]]
    assert len(best) == 2 * 3 * 2 and {t["settings"]["method.step_size"] for t in best} == {0.5}
    assert {trial["gradients_to_target"] for trial in best} == {3 * size}
    assert "condition: rennala at method.step_size=0.5 (try higher)" in printed
    assert "36 runs" in (lab.out.path / "report.html").read_text()
    for name in "time", "gradients", "clocks", "loss", "loss-by-gradients":
        figure = (lab.out.path / f"{name}.pdf").read_bytes()
        assert figure.startswith(b"%PDF") and b"/Type3" not in figure  # which journals refuse


@pytest.mark.parametrize("target", [{}, {"target_loss": 0.05}])
def test_a_passing_dip_in_the_loss_does_not_count(lab, target):
    # At 0.21 the first coordinate falls soonest, while the second grows by a tenth each round.
    problem = bowl(curvature=[1.0, 10.0], start=[1.0, 0.003])
    file = lab.write(rounds=70, problem=problem, **target)
    lab.call("sweep", file, "--vary", "method.step_size=0.21,0.03", "--out", "out")
    losses = [row["loss"] for row in Folder(lab.out.path / "1").rounds]
    assert min(losses) < 0.005 and losses[-1] > 14
    dipping, steady = trials(lab)
    assert dipping["time_to_target"] is None and not dipping["best"]
    assert steady["time_to_target"] and steady["best"]


def test_a_run_ends_once_it_has_held_its_target(lab):
    file = lab.write(rounds=10**6, target_loss=0.1, problem=bowl(), method={"batch_size": 1})
    flags = "--set", "evaluate_every=1", "--vary", "method.step_size=0.5"
    lab.call("sweep", file, *flags, "--out", "out")
    lab.call("sweep", file, *flags, "--set", "target_hold=7", "--out", "short")
    assert [table(lab, name)[0]["rounds"] for name in ("out", "short")] == ["1002", "9"]


def test_the_best_setting_has_the_best_mean_and_not_the_best_seed(lab):
    problem = {"kind": "quadratic", "dimension": 3, "noise": 1.0}
    file = lab.write(rounds=40, problem=problem, method={"batch_size": 8}, target_loss=0.06)
    lab.call(
        "sweep", file, "--vary", "seed=0,1,2,3", "method.step_size=0.3,0.6,0.8", "--out", "out"
    )
    times = {}
    for row in table(lab):
        rounds = Folder(lab.out.path / row["folder"]).rounds
        staying = [
            r["time"] for k, r in enumerate(rounds) if all(x["loss"] <= 0.06 for x in rounds[k:])
        ]
        assert row["time_to_target"] == (str(staying[0]) if staying else "")
        times.setdefault(float(row["method.step_size"]), []).append(min(staying, default=math.inf))
    by_mean, by_luck = (min(times, key=lambda step: f(times[step])) for f in (sum, min))
    assert by_mean != by_luck
    assert [t["settings"]["method.step_size"] for t in trials(lab) if t["best"]] == [by_mean] * 4


@pytest.mark.reports
def test_a_run_that_raises_or_crashes_loses_no_other_and_text_stays_text(lab):
    fates = "problem.args.fate=raise,crash,=1+1,<b>$x^$"
    done = lab.call("sweep", lab.write(rounds=9, problem=bowl()), "--across", fates, "--out", "out")
    assert [row["status"] for row in table(lab)] == ["failed", "failed", "finished", "finished"]
    assert "no such data" in done.stdout and "killed by SIGKILL" in done.stdout
    assert table(lab)[2]["problem.args.fate"] == "'=1+1"
    page = (lab.out.path / "report.html").read_text()
    assert "&lt;b&gt;$x^$" in page and "<b>$" not in page


def test_when_every_run_fails_the_same_command_can_be_given_again(lab):
    command = "sweep", "experiment.toml", "--seeds", "2", "--out", "out"
    lab.write(rounds=2, problem=bowl(fate="raise"))
    assert "no such data" in lab.call(*command, expect=2).stderr
    lab.write(rounds=2, problem=bowl())
    lab.call(*command)


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 130)])
def test_a_study_that_is_killed_resumes_with_the_runs_that_are_missing(lab, how, code):
    gate = lab.path / "gate"
    file = lab.write(rounds=20, problem=bowl())
    flags = "--across", f"problem.args.gate={lab.path},{gate}", "--seeds", "2"
    sweep = lab.start("sweep", file, *flags, "--jobs", "2", "--out", "out")
    sweep.wait_to_say(r"\[2/4\]")
    children = sweep.descendants
    sweep.popen.send_signal(how)
    sweep.wait(code)
    assert children and wait_for(lambda: all(map(is_gone, children)))
    done = {path: path.stat().st_mtime_ns for path in lab.out.path.glob("[12]/*")}
    (lab.out.path / "3").mkdir(exist_ok=True)
    (lab.out.path / "3" / "summary.json").write_text('{"format": 3, "status": "running"}')
    lab.call("report", "out")
    assert [row["status"] for row in table(lab)] == ["finished"] * 2 + ["missing"] * 2

    gate.touch()
    assert "--resume it" in lab.call("sweep", file, *flags, "--out", "out", expect=2).stderr
    lab.write(rounds=21, problem=bowl())
    assert "another file" in lab.call("sweep", file, *flags, "--resume", "out", expect=2).stderr
    lab.call("sweep", "--resume", "out")
    assert [(row["status"], row["rounds"]) for row in table(lab)] == [("finished", "20")] * 4
    assert done and done == {path: path.stat().st_mtime_ns for path in done}


@pytest.mark.reports
def test_jobs_change_no_bit_and_two_conditions_make_a_grid(lab):
    file = lab.write(rounds=8, problem={"kind": "quadratic", "noise": 0.1})
    flags = "--across", "workers.0.power=50,100", "workers.0.link.bandwidth=1Mbit/s,1Gbit/s"
    for jobs in "1", "3":
        lab.call("sweep", file, *flags, "--seeds", "2", "--jobs", jobs, "--out", jobs)
    assert table(lab, "1") == table(lab, "3") and len({row["loss"] for row in table(lab, "1")}) > 1
    for row in table(lab, "1"):
        assert len({Folder(lab.path / jobs / row["folder"]).x.tobytes() for jobs in "13"}) == 1
    assert 'id="winners"' in (lab.path / "1" / "report.html").read_text()


def test_a_stored_study_opens(lab):
    shutil.copytree(ROOT / "tests" / "formats" / "study-1", lab.out.path)
    lab.call("sweep", "--resume", "out")
    assert [row["workers.0.power"] for row in table(lab)] == ["10", "10", "20", "20"]
    assert [float(row["time"]) for row in table(lab)] == pytest.approx([1.2, 1.2, 0.6, 0.6])


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("", "give --vary"),
        ("--vary seed=1,2 --seeds 2", "seed is under two"),
        ("--vary rounds=1,2 --across rounds=3", "rounds is under two"),
        ("--across rounds", "--across rounds: expected KEY=A,B"),
        ("--seeds 1000000000", "the limit is 10,000"),
        ("--seeds 2 --figures gif", "png or pdf"),
        ("--seeds 2 --live --ray auto", "leave out --live"),
    ],
)
def test_bad_flags_are_refused_before_anything_runs(lab, flags, said):
    assert said in lab.call("sweep", lab.write(), *flags.split(), expect=2).stderr
    assert not (lab.path / "runs").exists()


@pytest.mark.reports
def test_a_study_gains_seeds_values_and_a_target_and_keeps_its_runs(lab):
    file = lab.write(rounds=6, problem=bowl())
    lab.call(
        "sweep", file, "--vary", "method.step_size=0.5,0.2", "--out", "out", "--figures", "png"
    )
    done = {path: path.stat().st_mtime_ns for path in lab.out.path.glob("[12]/*")}
    (lab.out.path / "time.png").unlink()
    powers = 'workers.0.power={kind="sine",mean=9},{kind="sine",mean=9,amplitude=3}'
    assert (
        "none of its runs"
        in lab.call("sweep", "--resume", "out", "--across", powers, expect=2).stderr
    )
    more = "--seeds", "2", "--vary", "method.step_size=0.7,0.5,0.2", "--set", "target_loss=0.01"
    lab.call("sweep", "--resume", "out", *more)
    rows = table(lab)
    assert [row["folder"] for row in rows] == list("341526")
    for row in rows:
        stored = tomllib.loads((lab.out.path / row["folder"] / "experiment.toml").read_text())
        step = stored["method"]["step_size"]
        assert (step, stored["seed"]) == (float(row["method.step_size"]), int(row["seed"]))
        assert bool(row["time_to_target"]) == ((1 - step) ** 12 / 2 <= 0.01)
    assert done == {path: path.stat().st_mtime_ns for path in done}
    assert (lab.out.path / "time.png").exists()
    (lab.out.path / "loss-by-gradients.pdf").write_text("from before the study grew")
    lab.call("report", "out")
    assert (lab.out.path / "loss-by-gradients.pdf").read_bytes().startswith(b"%PDF")
