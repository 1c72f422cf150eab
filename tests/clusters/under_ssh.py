import shutil

import sshd
from harness import ROOT, wait_for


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
    assert lab.out.summary["metrics"]["val_accuracy"] > 0.95 and lab.out.events("leave", worker=1)
    assert "verified" in lab.call("verify", "out", env=None).stdout
