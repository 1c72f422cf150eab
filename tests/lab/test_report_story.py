"""What a report says first, and which faults it lists and draws."""

import html
import re

import pytest

import rennala
from rennala.report import timeline
from rennala.report.overlay import distinct_labels
from rennala.report.series import Series
from support.browser import needs_chromium, new_page
from support.harness import own_problem

CHAIN = {"kind": "chain", "dimension": 5}


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Simulates a run, and returns the words of its report, which has no figures."""
    monkeypatch.setattr("rennala.report.page._panels", lambda _: [])

    def words(**document):
        rennala.simulate(rennala.load({"problem": CHAIN} | document), tmp_path)
        return words_in(tmp_path)

    return words


def words_in(folder):
    body = (folder / "report.html").read_text().partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", body)).split())


def series(folder):
    return Series(folder, "run", "run")


def test_a_halted_run_leads_with_its_fault_and_blames_it(report):
    said = report(
        stall_timeout=3,
        method={"name": "minibatch"},
        workers=[{"count": 4, "power": 40, "link": {"delay": 0.005}}],
        faults=[{"at": 2.0, "worker": 2, "kind": "kill"}],
    )
    assert "workers Halted by a fault: worker 2 was killed at 2.00 s" in said
    assert "most went to faults" in said and re.search(
        r"worker 2 kill 2.00 s \d\.\d+ s, to the end", said
    )


def test_a_run_under_adapt_that_kept_to_its_prediction_is_on_time(report):
    link = {"delay": 0.05, "bandwidth": "100 kbit/s"}
    said = report(
        epochs=8,
        adapt=True,
        best={"metric": "loss"},
        problem={"data": "digits"},
        method={"batch_size": 4},
        workers=[{"count": 2, "power": 30, "decay": 1, "link": link}],
    )
    assert 1 <= float(re.search(r"a ratio of (\S+)", said)[1]) < 1.04
    assert "workers Finished 8 epochs" in said and "The best model is that of round" in said


@pytest.mark.parametrize("step_size", [1e200, 9])
def test_a_run_that_diverged_says_so_first(report, step_size):
    said = report(rounds=20, problem={"kind": "quadratic"}, method={"step_size": step_size})
    assert "workers Diverged" in said and "of no use" in said and "Finished" not in said


def test_every_fault_is_listed_with_its_own_end_and_the_servers_are_the_servers(report, tmp_path):
    faults = [
        {"at": 1, "worker": 1, "kind": "freeze", "duration": 4},
        {"at": 2, "worker": 1, "kind": "freeze", "duration": 1},
        {"at": 2.5, "worker": 1, "kind": "partition", "duration": 1},
        {"at": 6, "worker": "server", "kind": "freeze", "duration": 1},
        {"at": 8, "worker": "server", "kind": "partition", "duration": 1},
    ]
    said = report(
        rounds=20, method={"batch_size": 3}, workers=[{"count": 3, "power": 2}], faults=faults
    )
    assert (
        "length worker 1 freeze 1.00 s 4.00 s worker 1 freeze 2.00 s 1.00 s worker 1 partition "
        "2.50 s 1.00 s the server freeze 6.00 s 1.00 s the server's link partition 8.00 s 1.00 s W"
    ) in said
    (axes,) = timeline.lanes(series(tmp_path)).axes
    assert axes.get_yticklabels()[-1].get_text() == "server"
    boxes = [path.get_extents() for bars in axes.collections for path in bars.get_paths()]
    assert len(boxes) == 4 and not any(
        a.fully_overlaps(b) for a in boxes for b in boxes if a is not b
    )


def test_under_chaos_the_faults_of_all_32_workers_are_listed_and_drawn(report, tmp_path):
    workers, chaos = [{"count": 32, "power": 1}], {"every": 0.1, "kinds": ["freeze", "delay"]}
    said = report(rounds=5, workers=workers, chaos=chaos)
    run = series(tmp_path)
    struck = [event for event in run.run.events if event.event == "fault" and event.time < run.end]
    assert len(re.findall(r"worker \d+ (freeze|delay)", said)) == len(struck) > 32
    assert sum(
        len(each.get_segments()) for each in timeline.everyone(run).axes[0].collections
    ) == len(struck)


@pytest.mark.parametrize(("name", "wastes"), [("minibatch", False), ("picky", True)])
def test_the_lanes_agree_with_the_table_and_have_one_scale(report, tmp_path, name, wastes):
    method = {"name": name, "batch_size": 2, "max_distance": 0}
    report(rounds=40, method=method, workers=[{"power": 8}, {"power": 2}])
    run = series(tmp_path)
    (axes,) = timeline.lanes(run).axes
    areas = {}
    for patch in axes.patches:
        top, edges, bottom = patch.get_data()
        areas[patch.get_facecolor()] = areas.get(patch.get_facecolor(), 0) + (top - bottom).sum()
    used, *others = areas.values()
    counts = [
        sum(getattr(each, key) for each in run.summary.workers) for key in ("used", "computed")
    ]
    assert used / sum(areas.values()) == pytest.approx(counts[0] / (10 * run.end), rel=0.03)
    assert ("computed, not used" in [text.get_text() for text in axes.get_legend().texts]) == wastes
    assert (counts[1] > counts[0]) == wastes and len(others) >= 1 and edges[-1] == run.end


def test_overlaid_runs_have_labels_that_differ_and_a_table_of_their_differences(lab, monkeypatch):
    monkeypatch.setattr("rennala.report.page._panels", lambda _: [])
    names = [f"{word}-on-four-uneven-workers-with-a-slow-link" for word in ("first", "second")]
    for name, step in zip(names, (0.1, 0.2), strict=True):
        lab.call(
            "simulate",
            lab.write(rounds=2, problem=CHAIN, method={"step_size": step}),
            "--out",
            name,
        )
    lab.call("report", *names, "--out", "both")
    assert len(set(distinct_labels(names))) == 2
    assert "method.step_size 0.1 0.2 Experiments" in words_in(lab.path / "both")


@pytest.mark.reports
def test_a_worker_that_was_dropped_is_named_and_spare_ranks_are_no_fault(lab):
    lab.run_until(
        lambda: lab.out.events("dropped") and lab.out.rounds,
        problem=own_problem("one_bad_worker", how="raises"),
        max_workers=50,
        workers=[{"count": 2}],
    )
    said = words_in(lab.out.path)
    assert re.search("Worker 0 was dropped at .*the disk is on fire", said)
    assert {span.worker for span in series(lab.out.path).fault_spans} <= {0}


@needs_chromium
@pytest.mark.reports
def test_on_a_phone_a_method_is_beside_its_time_and_figures_can_be_read(lab):
    file = lab.write(rounds=5, problem={"kind": "quadratic"}, workers=[{"count": 2, "power": 9}])
    flags = "--vary", "method.name=rennala,minibatch", "--across", "workers.link.delay=0,0.1"
    lab.call("sweep", file, *flags, "--out", "out")
    with new_page(390, 800) as page:
        page.goto((lab.out.path / "report.html").as_uri())
        time = page.locator("#best td").nth(1).bounding_box()
        assert (
            time["x"] + time["width"]
            <= 390
            >= page.evaluate("document.documentElement.scrollWidth")
        )
        scales = page.evaluate("[...document.images].map(each => each.width / each.naturalWidth)")
        assert min(scales) * 8 * 96 / 72 >= 10  # pixels, of the smallest text
