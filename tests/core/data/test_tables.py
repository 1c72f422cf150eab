"""A table gives the same rows however it was saved, or a message that names the cause."""

import codecs
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open

import rennala
from rennala_core.problems.task import Task

CLEAN = """größe,mass,côte,kind
1.5,3750,north,Adélie
2.25,1200.5,south,Gentoo
,4100,north,Gentoo
-0.75,900,,Adélie
3,2000,south,Adélie
"""
SIZES, MASSES = np.array([1.5, 2.25, 1.5, -0.75, 3]), np.array([3750, 1200.5, 4100, 900, 2000])
FEATURES = np.c_[
    (SIZES - 1.5) / np.std([1.5, 2.25, -0.75, 3]),
    (MASSES - MASSES.mean()) / MASSES.std(),
    [1, 0, 1, 0, 0],
    [0, 1, 0, 0, 1],
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def task_of(folder, content, **problem):
    (folder / "rows.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Task(rennala.load({"problem": {"data": str(folder / "rows.csv"), **problem}}))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("3750", "3.750").replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("3750", '"3,750"'),
    "Excel's hint": "sep=;\n" + GERMAN,
    "a title": "Birds\n\n" + CLEAN,
    "a padded title": "Birds seen,,,\n,,,\n" + CLEAN + ",,,\nSource: a notebook,,,\n",
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "NA": CLEAN.replace("\n,", "\nNA,").replace(",,", ",N/A,"),
    "units": CLEAN.replace("3750", "3750 g").replace("900", "900 g").replace("-0", "−0"),
    "a pasted byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "a decomposed accent": CLEAN.replace("north,Adé", "north.,Ade\u0301"),
    "a total": CLEAN + "Total,11950.5,,\n",
    "mixed case": CLEAN.replace("3750,north", "3750,North"),
    "a row with no label": CLEAN + "7,7,north,\n",
    "row names": "\n".join(f"{i or ''},{line}" for i, line in enumerate(LINES)),
    "two files joined": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "no header": "\n".join(LINES[1:]),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_saved_another_way_gives_the_same_rows(tmp_path, how):
    task = task_of(tmp_path, SAVED[how])
    np.testing.assert_allclose(task.share(0)["features"], FEATURES, atol=1e-12)
    assert task.share(0)["targets"].tolist() == [0, 1, 1, 0, 0]
    assert task.encoding["classes"] == ["Adélie", "Gentoo"]


def test_a_cyrillic_code_page_is_recognised(tmp_path):
    text = "температура воздуха,погода\n1,солнечно и тепло\n2,пасмурно и холодно\n"
    assert task_of(tmp_path, text.encode("cp1251")).encoding["label"] == "погода"


@pytest.mark.parametrize(
    ("content", "problem", "message"),
    [
        (CLEAN.replace("4100", "41O0"), {}, "line 4: '41O0' in 'mass' is not a number"),
        (CLEAN.replace("4100", "1e999"), {}, "line 4: '1e999' in 'mass' is too large"),
        (CLEAN.replace("4100,", "41,00,"), {}, "line 4: has 5 cells where the others have 4"),
        (CLEAN.replace("4100,", ""), {}, "line 4: has 3 cells"),
        ("a;b\n1,234;x\n5,678;y\n", {}, "line 2: '1,234' in 'a' has two readings; set decimal"),
        (CLEAN, {"label": "kinds"}, "no column 'kinds' for label; did you mean 'kind'"),
        (CLEAN, {"kind": "least-squares"}, "'Adélie' in 'kind' is not a number; set label"),
        (CLEAN.replace("Gentoo", "Adélie"), {}, "only one class"),
        (LINES[0], {}, "has a header and no rows"),
        ("", {}, "has no rows"),
        (b"PK\x03\x04", {}, "save it as CSV"),
        ("id,y\n" + "".join(f"u{i},{i % 2}\n" for i in range(2000)), {}, r"ignore = \['id'\]"),
        ("x,y\n" + "".join(f"1,{i / 7}\n" for i in range(2000)), {}, "2,000 classes"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_safely_is_refused_with_the_cause(
    tmp_path, content, problem, message
):
    with pytest.raises(rennala.InputError, match=r"rows\.csv.*" + message):
        task_of(tmp_path, content, **problem)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(3 << 30)
    with pytest.raises(rennala.InputError, match="limit of 2,048 MiB"):
        Task(rennala.load({"problem": {"data": str(tmp_path / "huge")}}))


@pytest.mark.parametrize(("decimal", "mean"), [(",", 1.5), (".", 1500)])
def test_decimal_settles_an_ambiguous_file(tmp_path, decimal, mean):
    task = task_of(tmp_path, "a;b\n1,250;x\n1,750;y\n", decimal=decimal)
    assert task.encoding["columns"][0]["mean"] == mean


@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.text('",;\t\n 1.e-x:#', max_size=8))
def test_a_damaged_table_is_refused_by_name_or_gives_finite_rows(tmp_path, position, cut, junk):
    try:
        task = task_of(tmp_path, CLEAN[:position] + junk + CLEAN[position + cut :])
    except rennala.InputError as error:
        assert "rows.csv" in str(error)
    else:
        assert np.isfinite(task.problem.evaluate(task.problem.initial_point() + 1)["loss"])


def test_what_was_done_to_the_rows_is_told_saved_and_applied_to_new_ones(tmp_path):
    (tmp_path / "rows.csv").write_text(CLEAN, encoding="utf-8")
    experiment = rennala.load({"rounds": 300, "problem": {"data": str(tmp_path / "rows.csv")}})
    notes = "\n".join(rennala.simulate(experiment, tmp_path / "run", report=False).summary["notes"])
    assert "variance 1: größe, mass" in notes and "category: côte (2)" in notes
    assert "the column's mean: größe (1)" in notes and "no category: côte (1)" in notes

    (tmp_path / "rows.csv").unlink()
    (tmp_path / "new.csv").write_text(
        "Côte;mass;größe\nNORTH;4100;2,5\nmoon;900;-3\n", encoding="utf-8"
    )
    result = rennala.Result(tmp_path / "run")
    with safe_open(tmp_path / "run" / "model.safetensors", "numpy") as model:
        size, mass, _ = json.loads(model.metadata()["encoding"])["columns"]
    rows = [
        [(2.5 - size["mean"]) / size["scale"], (4100 - mass["mean"]) / mass["scale"], 1, 0, 1],
        [(-3 - size["mean"]) / size["scale"], (900 - mass["mean"]) / mass["scale"], 0, 0, 1],
    ]
    assert (rows @ result.x > 0).tolist() == [True, False]
    assert result.apply(tmp_path / "new.csv") == ["Gentoo", "Adélie"]
