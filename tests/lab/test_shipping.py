import json
import os
import shutil
import subprocess
import sys

import pytest

import rennala
from rennala.processes.orders import WorkerOrders
from rennala.processes.shipping import code_for_workers, code_to_ship, unpack, with_code
from rennala_core.plugins import code_digest
from rennala_core.spec.algorithms import plugins_for_workers
from support import algorithms
from support.harness import PATIENCE

FILES = {
    "project/model.py": "import helper, mine.a, twice\nmake = helper.n, mine.a.n, twice.n\n",
    "project/helper.py": "from deep import n\n",
    "project/twice.py": "n = 'hidden by PYTHONPATH'\n",
    "first/mine/__init__.py": "",
    "first/mine/a.py": "import importlib\nn = importlib.import_module('mine.b').n\n",
    "first/mine/b.py": "n = 2\n",
    "first/twice.py": "n = 3\n",
    "first/unused.py": "",
    "second/deep.py": "n = 1\nif not n: import installed, compiled\n",
    "second/twice.py": "n = 'hidden by the first folder'\n",
    "second/compiled/__init__.py": "",
    "second/compiled/fast.so": "",
    "site/installed.py": "",
    "site/installed-1.dist-info/METADATA": "",
}


@pytest.fixture
def here(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (file := tmp_path / "here" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    folders = [str(tmp_path / "here" / name) for name in ("first", "second", "site")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(folders))
    return tmp_path / "here"


def load_elsewhere(shipped, folder):
    del os.environ["PYTHONPATH"]
    load = f"from rennala_core.plugins import *; print(load_object({unpack(*shipped, folder)!r}))"
    return subprocess.check_output([sys.executable, "-c", load], text=True, timeout=PATIENCE)


@pytest.mark.parametrize(
    ("factory", "value"), [("{}/project/model.py:make", "(1, 2, 3)"), ("mine.a:n", "2")]
)
def test_another_machine_imports_what_this_one_does(here, tmp_path, factory, value):
    shipped = code_to_ship(factory.format(here))
    shutil.rmtree(here)
    assert load_elsewhere(shipped, tmp_path / "there").strip() == value


def test_what_is_unused_installed_or_compiled_stays_here(here):
    names = " ".join(code_to_ship(f"{here}/project/model.py:make")[1])
    assert "deep.py" in names
    assert not any(name in names for name in ("unused.py", "installed.py", "compiled/"))


def test_a_machine_with_the_same_folder_uses_it_with_its_data_files(here, tmp_path):
    (here / "first/mine/b.py").write_text("n = open(__file__[:-2] + 'txt').read()\n")
    (here / "first/mine/b.txt").write_text("7")
    assert load_elsewhere(code_to_ship("mine.a:n"), tmp_path / "there").strip() == "7"


def test_an_algorithm_and_a_cost_travel_with_the_workers_orders(tmp_path):
    (tmp_path / "here").mkdir()
    file = shutil.copy(algorithms.__file__, tmp_path / "here" / "mine.py")
    workers = [{"power": 1, "cost": {"function": f"{file}:two_or_half"}}]
    experiment = rennala.load({"method": {"name": f"{file}:TopOne"}, "workers": workers})
    sent = json.dumps(code_for_workers(experiment))
    digests = [*map(code_digest, plugins_for_workers(experiment))]
    shutil.rmtree(tmp_path / "here")
    orders = with_code(WorkerOrders("127.0.0.1:1", 0), json.loads(sent), tmp_path / "there")
    assert [*map(code_digest, orders.plugins)] == digests and len(digests) == 2
