import codecs
import math
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rennala
from rennala_core.spec.loading import parse_overrides, parse_value, to_toml

FULL = """# Größe
rounds = 1e3
[problem]
kind = "least-squares"
data = "rows/données"
split = 0.5
[method]
name = "malenia"
[[workers]]
count = 2
power = 100
link = { delay = 0.02 }
[[workers]]
power = { kind = "steps", times = [0, 2], values = [50, 0], period = 3 }
[[faults]]
worker = "server"
duration = 1
[chaos]
"""


def load_text(folder, text, **overrides):
    (folder / "e.toml").write_text(text, encoding="utf-8")
    return rennala.load(folder / "e.toml", overrides)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("round = 3", "unknown key 'round'; did you mean 'rounds'?"),
        ("[method]\nbatchsize = 3", "method: unknown key 'batchsize'; did you mean 'batch_size'?"),
        ("[method]\nname = 'renala'", "method.name: 'renala' is not known; did you mean 'rennala'"),
        ("[problem]\nkind = 'logistc'", "problem: unknown kind 'logistc'; did you mean 'logistic'"),
        ("[problem]\nsplit = 0", 'problem.split: should be "iid", "label" or a positive'),
        ("[[workers]]\npower = -1", "workers[0].power: should be greater than or equal to 0"),
        ("[[workers]]\npower = nan", "workers[0].power: should be a finite number, not nan"),
        ("[[workers]]\npower = '9'", "workers[0].power: should be a valid number"),
        ("[[workers]]\npower = true", "workers[0].power: should be a valid number"),
        (
            "[[workers]]\npower = {kind='steps', times=[0,2,1], values=[1,2,3]}",
            "workers[0].power: times must increase, but 1 follows 2",
        ),
        ("[[workers]]\npower = {kind='steps', times=[0,2], values=[1]}", "2 times but 1 values"),
        ("[[workers]]\npower = {kind='sine', mean=1, amplitude=2}", "at most the mean, 1"),
        ("[[workers]]\ncount = 1000000000", "workers[0].count: should be less than or equal to"),
        ("[workers]\ncount = 2", "write [[workers]] with double brackets"),
        ("rounds = 1e12", "rounds: should be less than or equal to 10000000"),
        ("rounds = 2.5", "rounds: should be a valid integer"),
        ("min_workers = 9", "min_workers: 9 is more than the 4 workers"),
        ("[[faults]]\nworker = 4", "faults[0].worker: there is no worker 4"),
        ("[[faults]]\nkind = 'delay'", "needs a delay, a jitter or a bandwidth"),
        ("seed = 1\nrounds =", "not valid TOML"),
        ("[method]\nname = “async”", "use straight quotes"),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_remedy(tmp_path, text, message):
    with pytest.raises(rennala.InputError, match=r"e\.toml: .*" + re.escape(message)):
        load_text(tmp_path, text)


def test_the_saved_experiment_loads_as_itself_from_anywhere(tmp_path):
    experiment = load_text(tmp_path, FULL, min_workers=3)
    assert experiment.problem.data == str(tmp_path / "rows" / "données")
    (tmp_path / "elsewhere").mkdir()
    assert load_text(tmp_path / "elsewhere", to_toml(experiment)) == experiment
    assert tomllib.loads(to_toml(experiment))["method"]["batch_size"] == 32


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_an_editor_may_save_the_file_its_own_way(tmp_path, save):
    (tmp_path / "saved.toml").write_bytes(save(FULL))
    assert rennala.load(tmp_path / "saved.toml") == load_text(tmp_path, FULL)


def test_set_reaches_into_tables_and_lists(tmp_path):
    overrides = parse_overrides(
        ["method.name=async", "workers.0.count=5", "workers[1].power={kind='sine'}", "seed = 7"]
    )
    experiment = load_text(tmp_path, FULL, **overrides)
    assert (experiment.method.name, experiment.size, experiment.seed) == ("async", 6, 7)
    assert experiment.workers[1].power.kind == "sine"
    assert load_text(tmp_path, "", **{"workers.count": 9}).size == 9
    with pytest.raises(rennala.InputError, match="say which of the 2"):
        load_text(tmp_path, FULL, **{"workers.count": 9})


KEYS = st.sampled_from(
    """rounds seed problem.kind problem.data problem.split problem.factory problem.args method
    method.name method.betas method.quorum workers workers.0 workers.0.power workers.1.power.times
    workers.1.power.kind workers.1.power.period workers.0.link faults.0.worker faults.7 chaos.kinds
    rounds.x theory.setting . workers.0.link.delay""".split()  # noqa: SIM905
)
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS | st.just("kind"), inner),
    max_leaves=4,
)


@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_a_malformed_value_is_refused_or_gives_a_usable_experiment(overrides):
    try:
        experiment = rennala.load(tomllib.loads(FULL), overrides)
    except rennala.InputError as error:
        assert str(error).startswith(("experiment: ", "--set "))
    else:
        assert math.isfinite(tomllib.loads(to_toml(experiment))["rounds"])


@given(st.integers(0, len(FULL)), st.integers(0, 9), st.binary(max_size=6))
def test_a_damaged_file_is_refused_by_name_or_loads(tmp_path, position, cut, junk):
    raw = FULL.encode()
    (tmp_path / "e.toml").write_bytes(raw[:position] + junk + raw[position + cut :])
    try:
        assert rennala.load(tmp_path / "e.toml").size >= 1
    except rennala.InputError as error:
        assert "e.toml" in str(error)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-.5e1", -5),
        ("[.9,.99]", [0.9, 0.99]),
        ('{a=.5, b="c .5"}', {"a": 0.5, "b": "c .5"}),
        ("run-.5", "run-.5"),
    ],
)
def test_a_fraction_needs_no_zero_on_the_command_line(text, value):
    assert parse_value(text) == value
