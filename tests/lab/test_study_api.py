"""Variants, metrics, verdicts and `rennala.sweep`, against closed forms."""

import math
import pydoc
import shutil

import numpy as np
import pandas as pd
import pytest

import rennala
from support import study_problems

BOWL = {"kind": "python", "factory": f"{study_problems.__file__}:Bowl"}
LINE = {"kind": "quadratic", "dimension": 1}  # f′ = x/2 + 1/4, which is 3/4 at x⁰
WORKERS = [{"power": 40}, {"power": 10}]
VARIANTS = {
    "Rennala": {"vary": {"method.step_size": [0.5, 1]}},
    "Minibatch": {
        "set": {"method": {"name": "minibatch"}},
        "vary": {"method.step_size": [0.2, 1.5]},
    },
    "Small batches": {"set": {"method.step_size": 1}, "vary": {"method.batch_size": [5, 20]}},
}


def rounds_to(target, step):
    return math.ceil(math.log(target / 0.75**2) / math.log((1 - step / 2) ** 2))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    document = {"rounds": 30, "problem": LINE, "method": {"batch_size": 10}, "workers": WORKERS}
    experiment = rennala.load(document | {"variants": VARIANTS, "target_loss": 10})
    out = tmp_path_factory.mktemp("study") / "out"
    return rennala.sweep(experiment, out, seeds=5, metric="squared_gradient", target=1e-6)


def test_each_variant_is_tuned_on_its_own_grid_to_the_target(study):
    table = study.table
    assert len(table) == 3 * 2 * 5 and set(table.status) == {"finished"}
    best = table[table.best].groupby("variant").mean(numeric_only=True)
    for name, step, size, seconds, busy in [
        ("Rennala", 1, 10, 10 / 50, 2 * 10 / 50),
        ("Minibatch", 1.5, 10, 5 / 10, 5 / 10 + 5 / 40),
        ("Small batches", 1, 5, 5 / 50, 2 * 5 / 50),
    ]:
        rounds, row = rounds_to(1e-6, step), best.loc[name]
        assert row.time_to_target == pytest.approx(rounds * seconds)
        assert row.gradients_to_target == rounds * size
        assert row.worker_seconds_to_target == pytest.approx(rounds * busy)
        assert row.bytes_to_target == rounds * (size + 2) * 8
        assert row.squared_gradient == pytest.approx((0.75 * (1 - step / 2) ** 30) ** 2, abs=1e-24)
    assert table[table["method.step_size"] == 0.2].time_to_target.isna().all()


def test_the_table_is_the_csv_and_the_curves_are_every_evaluation(study):
    stored = pd.read_csv(study.folder / "sweep.csv", dtype={"folder": str})
    pd.testing.assert_frame_equal(rennala.Study(study.folder).table, stored, check_dtype=False)
    curve = study.curves.query("variant == 'Rennala' and `method.step_size` == 1 and seed == 2")
    k = np.arange(31)
    assert curve["round"].tolist() == list(k) and curve.gradients.tolist() == list(10 * k)
    assert curve.time.to_numpy() == pytest.approx(0.2 * k)
    assert curve.squared_gradient.to_numpy() == pytest.approx(0.75**2 / 4.0**k, rel=1e-5)
    first = rennala.Result(study.folder / "01").metrics[0]
    assert (first["round"], first["metrics"]["squared_gradient"]) == (0, 0.75**2)


def test_the_page_opens_with_the_winner_and_the_margins(study):
    verdict = (
        "Small batches wins, in 1.00 s. Rennala takes 2.00 times as long. Minibatch takes 2.50"
    )
    page = (study.folder / "report.html").read_text()
    assert verdict in repr(study) and page.index(verdict) < page.index("<table")


def test_a_figure_can_be_restyled_and_is_logarithmic_with_bands(study, tmp_path):
    (axes,) = study.figure("time").axes
    assert [line.get_ydata()[0] for line in axes.lines[::3]] == pytest.approx([2, 2.5, 1])
    (axes,) = study.figure("squared_gradient").axes
    assert axes.get_yscale() == "log" and len(axes.collections) == 3
    axes.set_title("Mine")
    axes.figure.savefig(tmp_path / "mine.svg")
    with pytest.raises(rennala.InputError, match="choose from time"):
        study.figure("speed")


def sweep(lab, *flags, expect=0, **keys):
    document = {"rounds": 10, "problem": BOWL, "workers": [{"count": 2, "power": 10}]} | keys
    document.setdefault("method", {"batch_size": 2, "step_size": 0.5})
    return lab.call("sweep", lab.write(**document), *flags, "--out", "out", expect=expect)


def test_bars_are_the_range_and_the_quartiles_of_five_seeds(lab):
    workers = [{"power": 1, "cost": {"distribution": "expon"}}]
    sweep(lab, "--seeds", "5", "--target", ".01", workers=workers)
    study = rennala.Study(lab.out.path)
    bars = [each.get_segments()[0][:, 1] for each in study.figure("time").axes[0].collections]
    expected = np.percentile(study.table.time_to_target, [0, 100, 25, 75])
    assert np.concatenate(bars) == pytest.approx(expected)


@pytest.mark.parametrize("names", ["rennala,minibatch", "minibatch,rennala"])
def test_a_tie_is_a_tie_whichever_method_was_typed_first(lab, names):
    conditions = "--across", "workers.power=10,20", "method.step_size=0.5,0.6"
    said = sweep(lab, "--vary", f"method.name={names}", *conditions, "--target", "0.01").stdout
    assert said.count(" tie, at ") == 4 and "wins" not in said
    assert names.replace(",", " = ") in (lab.out.path / "report.html").read_text()


def test_a_missing_run_is_not_a_miss(lab):
    sweep(lab, "--vary", "method.name=rennala,async,picky", "--seeds", "2", target_loss=0.01)
    for name in "134":
        shutil.rmtree(lab.out.path / name)
    lab.call("report", "out")
    page = (lab.out.path / "report.html").read_text()
    assert "rennala has 1 of 2 runs missing or failed, and is judged by the rest" in page
    assert "async has 2 of 2 runs missing or failed, and is not ranked" in page
    assert "3 of the 6 runs are missing" in page and "not reach" not in page


@pytest.mark.parametrize(("max_time", "is_cut_short"), [(0.65, True), (2, False)])
def test_a_hold_that_max_time_cuts_short_is_said(lab, max_time, is_cut_short):
    keys = {"rounds": 100, "target_loss": 0.01, "target_hold": 5, "max_time": max_time}
    said = sweep(lab, "--seeds", "1", **keys).stdout
    assert ("unconfirmed" in said) == ("ended too soon" in said) == is_cut_short


@pytest.mark.parametrize(("rounds", "is_unconfirmed"), [(31, True), (40, False)])
def test_another_metric_must_hold_its_target_for_a_tenth_of_the_run(lab, rounds, is_unconfirmed):
    assert rounds_to(4e-8, 0.5) == 29
    flags = "--seeds", "1", "--metric", "squared_gradient", "--target", "4e-8"
    sweep(lab, *flags, problem=LINE, rounds=rounds)
    assert rennala.Study(lab.out.path).table.unconfirmed.tolist() == [is_unconfirmed]


def test_a_slower_method_that_spends_less_is_named_and_chaos_can_have_no_faults(lab):
    flags = "--across", "chaos={kinds=[],every=0.01}"
    method = {"batch_size": 4, "step_size": 0.5}
    variants = {"Two": {}, "One": {"set": {"workers.count": 1}}}
    workers = [{"count": 2, "power": 10, "decay": 1}]
    said = sweep(lab, *flags, "--target=0.01", method=method, workers=workers, variants=variants)
    # Two workers need 0.3 s for four gradients, and so 0.6 worker-seconds. One needs 0.4 s.
    assert "Two wins" in said.stdout and "One spends 33% fewer worker-seconds" in said.stdout


def test_a_metric_can_be_maximized_afterwards_and_an_unknown_one_is_named(lab):
    flags = "--vary", "method.step_size=0.1,1", "--metric", "acuracy"
    said = sweep(lab, *flags, problem={"data": "iris"}, method={}, rounds=40, expect=2).stderr
    assert "no metric 'acuracy'; it has accuracy, loss, squared_gradient" in said
    lab.call("sweep", "--resume", "out", "--metric", "accuracy", "--maximize", "--target", "0.9")
    (row,) = rennala.Study(lab.out.path).table.query("best").to_dict("records")
    scores = rennala.Result(lab.out.path / row["folder"]).metrics
    below = max(k for k, each in enumerate(scores) if each["metrics"]["accuracy"] < 0.9)
    assert (row["method.step_size"], row["time_to_target"]) == (1, scores[below + 1]["time"])


def test_variants_keep_args_and_updates_apart_and_other_commands_ignore_them(lab):
    variants = {
        "MVR": {"set": {"method.name": "mvr", "method.args": {"a": 0.5}}},
        "Adam": {"set": {"method.update": "adam"}},
        "SGD": {},
    }
    sweep(lab, variants=variants)
    assert rennala.Study(lab.out.path).table.variant.tolist() == list(variants)
    lab.call("simulate", "experiment.toml", "--out", "plain")


@pytest.mark.parametrize(
    ("variant", "words"),
    [
        ({"sett": {}}, "only the tables set and vary"),
        ({"vary": {"rounds": 3}}, "needs a list of values for rounds"),
        ({"set": {"rounds": 3}, "vary": {"rounds": [3]}}, "both sets and varies"),
        ({"set": {"max_time": 3}}, "under --across"),
        ({"set": {"method.nme": "async"}}, "did you mean 'name'"),
    ],
)
def test_a_wrong_variant_is_refused(lab, variant, words):
    assert words in sweep(lab, "--across", "max_time=1,2", variants={"A": variant}, expect=2).stderr


def test_dir_and_help_show_the_api():
    shown = pydoc.render_doc(rennala, renderer=pydoc.plaintext)
    assert dir(rennala) == sorted(rennala.__all__) and "sweep" in dir(rennala)
    assert all(f"{name}(" in shown or f"class {name}" in shown for name in rennala.__all__)
