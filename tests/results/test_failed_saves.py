"""A save that fails raises an `OSError`, and harms neither the process, the fit nor an old file."""

import errno
import os
import stat

import pytest

import ssm_ppl as ssm
from ssm_ppl.results.files import file_to_write, replace_file
from tests.program.walk import emit, fit, walk_data

resource = pytest.importorskip("resource")


def walk(y):
    emit(y, 2.0, 1.0)


def test_a_full_disk(tmp_path):
    fitted, file = fit(walk, walk_data(20)), tmp_path / "fit.nc"
    fitted.save(file)
    whole, limits = file.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"fit\.nc.*somewhere else") as raised:
            fitted.save(file)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [whole]
    fitted.save(file)
    assert ssm.load(file, walk).objective == fitted.objective


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize(
    ("error", "kind"),
    [(OSError(errno.EACCES, "denied"), PermissionError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_at_any_step(step, error, kind, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    (file := tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(kind):
        replace_file(file, memoryview(b"new"))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_private_file_with_a_long_name_stays_private(tmp_path):
    (file := tmp_path / ("f" * 250)).touch(0o600)
    replace_file(file_to_write(file), memoryview(b"new"))
    assert (file.read_bytes(), stat.S_IMODE(file.stat().st_mode)) == (b"new", 0o600)


def test_only_a_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in {"pipe": "a pipe", ".": "a file name", "no/fit.nc": "exists"}.items():
        with pytest.raises(OSError, match=message):
            file_to_write(tmp_path / name)
