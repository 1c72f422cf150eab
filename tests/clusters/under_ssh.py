import shutil
import time

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from support import sshd
from support.harness import ENDLESS, ROOT, is_gone, wait_for


def test_an_unchanged_script_trains_under_adapt_and_survives_a_kill(lab, tmp_path_factory):
    shutil.copy(ROOT / "examples" / "digits" / "digits.py", lab.path)
    with sshd.machines(tmp_path_factory.mktemp("ssh"), lab.path) as (home, ssh, machines):
        for machine in machines[:2]:
            machine.boot()
        flags = "--hosts=alpha,beta", f"--ssh={ssh}", "--set=adapt=true", "--out=out"
        run = lab.start("launch", *flags, "digits.py", prefix=home.prefix)
        lab.out.wait_for_gradients(0, 1)
        machines[1].processes("child worker")[0].kill()
        run.wait()
        wait_for(lambda: all(machine.is_clean for machine in machines))
    print(run.results)
    logged = EventAccumulator(str(lab.path / "tuned" / "lightning_logs" / "version_0")).Reload()
    assert logged.Scalars("val_accuracy")[-1].value > 0.95
    assert lab.out.events("leave", worker=1)
    assert "verified" in lab.call("verify", "out", env=None).stdout


def test_a_machine_that_is_cut_off_from_a_killed_launcher_tidies_up(lab, tmp_path_factory):
    with sshd.machines(tmp_path_factory.mktemp("ssh"), lab.path) as (home, ssh, (alpha, *_)):
        alpha.boot()
        file = lab.write(rounds=ENDLESS, problem={"kind": "chain"}, workers=[{"power": 100}])
        run = lab.start("run", file, "--hosts=alpha", "--ssh", ssh, "--out=out", prefix=home.prefix)
        lab.out.wait_for_gradients(0)
        here, began = run.descendants, time.monotonic()
        alpha.host.cut_off()
        run.popen.kill()
        wait_for(lambda: not alpha.processes("rennala") and not any(alpha.tmp.iterdir()))
        wait_for(lambda: all(map(is_gone, here)))
        print(f"all was gone after {time.monotonic() - began:.0f} s")
