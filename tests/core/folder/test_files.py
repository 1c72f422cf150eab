import errno
import fcntl
import os

import pytest

import rennala
from rennala_core.folder import files


def refusing(number):
    def fsync(descriptor):
        raise OSError(number, os.strerror(number))

    return fsync


def test_a_file_system_that_cannot_sync_is_no_error_but_one_that_fails_to_is(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusing(errno.EINVAL))
    experiment = rennala.load({"rounds": 2, "problem": {"kind": "chain"}})
    assert rennala.simulate(experiment, tmp_path, report=False).summary["status"] == "finished"
    monkeypatch.setattr(os, "fsync", refusing(errno.EIO))
    with pytest.raises(rennala.RunError, match="Input/output error"):
        files.replace_text(tmp_path / "note", "")


def test_where_there_is_a_full_sync_it_is_used(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: asked.append(command))
    files.replace_text(tmp_path / "note", "")
    assert asked == [51, 51]  # the file, and its folder
