"""Local steps, in the simulator."""

from functools import partial

import pytest
import torch
from safetensors.torch import load_file
from torch.optim import SGD, Adagrad, Adam, AdamW

import rennala
from support import local_reference as reference
from support import ported, torch_problems
from support.harness import own_problem

NOISY = own_problem("Centres", noise=0.5)


def simulate(lab, **document):
    rennala.simulate(rennala.load({"problem": NOISY} | document), lab.out.path, report=False)
    return lab.out


@pytest.mark.parametrize(
    ("local", "inner", "method", "outer"),
    [
        ({}, partial(SGD, lr=0.1), {}, partial(SGD, lr=1)),
        ({"update": "adagrad"}, partial(Adagrad, lr=0.1), {}, partial(SGD, lr=1)),
        ({"update": "adam"}, partial(Adam, lr=0.1), {"update": "adam"}, partial(Adam, lr=1)),
        (
            {"update": "adamw", "weight_decay": 0.01},
            partial(AdamW, lr=0.1),
            {"update": "nesterov", "step_size": 0.7},
            partial(SGD, lr=0.7, momentum=0.9, nesterov=True),
        ),
    ],
    ids=["FedAvg", "local Adagrad", "FedAdam", "DiLoCo"],
)
def test_equal_counts_match_an_independent_loop(lab, local, inner, method, outer):
    method = {"name": "minibatch", "batch_size": 15} | method
    workers = [{"count": 3, "power": 10, "decay": 1}]
    run = simulate(lab, rounds=12, method=method, local=local, workers=workers)
    assert run.x == pytest.approx(reference.federated(12, 3, 5, inner, outer, 0.5), rel=1e-12)


@pytest.mark.parametrize("name", ["rennala", "malenia"])
def test_unequal_counts_match_the_formula_and_end_at_the_predicted_times(lab, name):
    workers = [{"count": 3, "power": 12, "decay": 1.2}]
    run = simulate(lab, rounds=9, method={"name": name, "batch_size": 9}, local={}, workers=workers)
    assert run.x == pytest.approx(reference.by_the_formula(run, name, 0.1, 0.5), rel=1e-12)
    assert [row["time"] for row in run.rounds] == pytest.approx(
        [r["predicted"] for r in run.rounds]
    )
    assert len(set(run.rounds[0]["counts"].values())) == 3
    assert any("drift" in note for note in run.summary["notes"])


@pytest.mark.parametrize(("late", "gives"), [(0, False), (1, False), (6, True)])
def test_a_worker_whose_link_is_slower_than_a_round_gives_late_steps(lab, late, gives):
    workers = [{"power": 10}, {"power": 10, "link": {"bandwidth": 24_000 / 1.2}}]
    problem, method = (
        own_problem("Centres", noise=0.5, size=3000),
        {"name": "rennala", "batch_size": 10},
    )
    run = simulate(
        lab, rounds=30, problem=problem, method=method, local={"late": late}, workers=workers
    )
    assert run.summary["time"] == pytest.approx(30)  # nobody waits for it
    assert all(row["counts"] == {0: 10} for row in run.rounds)
    given, (_, far) = sum(row["late"].get(1, 0) for row in run.rounds), run.summary["workers"]
    assert given == far["used"] and (given > far["computed"] / 3 if gives else not given)
    assert run.x == pytest.approx(reference.by_the_formula(run, "rennala", 0.1, 0.5), rel=1e-12)
    assert "worker 1 takes 2.4 s" in run.summary["notes"][-1]
    lab.verify()


def test_the_advice_makes_the_far_worker_worth_having(lab):
    workers = [{"power": 10}, {"power": 10, "link": {"bandwidth": 4e4}}]
    problem = own_problem("Centres", size=10_000, dtype="float32", shared=True)
    document = {"rounds": 8, "problem": problem, "method": {"batch_size": 8}, "workers": workers}
    (note,) = simulate(lab, **document).summary["notes"]
    assert note.endswith("Try adapt = true.")
    advised = rennala.load(document | {"adapt": True, "rounds": 40})
    summary = rennala.simulate(advised, lab.path / "next", report=False).summary
    assert sum(each["used"] for each in summary["workers"]) > 19 * summary["time"]
    assert [note[:5] for note in summary["notes"]] == ["adapt"]


@pytest.mark.parametrize("own", [True, False])
def test_one_pytorch_worker_is_a_plain_loop(lab, own):
    """Two steps a round, whose displacement the server takes whole."""
    document = ported.experiment(**{"optimizer": "AdamW"} if own else {})
    local = {} if own else {"update": "adamw", "step_size": 0.02, "schedule": "linear"}
    document |= {"rounds": 6, "method": {"batch_size": 2}, "workers": [{"power": 1}]}
    run = simulate(lab, **document, local=local | {"clip": 0.3})
    module = ported.Tagger()
    optimizer, scheduler = ported.optimizer_for(module, "AdamW")
    if not own:
        optimizer = AdamW(module.parameters(), 0.02, weight_decay=0)
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 6)
    for step in range(12):
        optimizer.zero_grad()
        torch.div(*module(**ported.collate(ported.sequences()[:6]))).backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 0.3)
        optimizer.step()
        if step % 2:
            scheduler.step()
    saved = load_file(run.path / "model.safetensors")
    torch.testing.assert_close(saved, dict(module.state_dict()), rtol=0, atol=1e-12)


def test_batch_norms_statistics_stay_right_under_uneven_late_and_8_bit_steps(lab):
    problem = {"kind": "torch", "factory": f"{torch_problems.__file__}:awkward", "samples": 24}
    workers = [{"power": 60}, {"power": 5}, {"power": 40, "link": {"delay": 0.6}}]
    method, local = {"batch_size": 40, "precision": "int8"}, {"step_size": 1e-9, "late": 4}
    run = simulate(lab, rounds=7, problem=problem, method=method, local=local, workers=workers)
    module, (inputs, _) = torch_problems.awkward(None, 1)[0], torch_problems.rows()
    hidden, saved = (
        module.first(module.frozen(inputs)).tanh(),
        load_file(run.path / "model.safetensors"),
    )
    assert any(row["late"] for row in run.rounds)
    torch.testing.assert_close(saved["norm.running_var"], hidden.var(0), rtol=0.01, atol=0)
    torch.testing.assert_close(saved["norm.running_mean"], hidden.mean(0), rtol=0.01, atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_simulation_under_chaos_verifies(lab, seed):
    workers = [{"count": 4, "power": 30, "decay": 1, "link": {"delay": 0.1, "jitter": 0.1}}]
    name = ["rennala", "minibatch"][seed % 2]
    method = {"name": name, "quorum": 2, "batch_size": 8, "precision": "int8"}
    local, chaos = {"update": "adam", "late": 2}, {"every": 1, "duration": 0.5}
    run = simulate(lab, seed=seed, method=method, local=local, workers=workers, chaos=chaos)
    assert run.summary["status"] == "finished" and any(row["late"] for row in run.rounds)
    lab.verify()


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"method": {"name": "async"}}, "async has no common rounds"),
        ({"theory": {}}, "theorems do not cover"),
        ({"local": {"update": "mine.py:Rule"}}, "not known"),
    ],
)
def test_what_local_steps_cannot_go_with_is_refused(document, words):
    with pytest.raises(rennala.InputError, match=words):
        rennala.load({"local": {}} | document)
