import signal
import subprocess
import sys
import threading

import pytest

from arviz_nksd import ksd_squared
from arviz_nksd.runtime import progress


@pytest.mark.parametrize(("quiet", "wanted", "shown"), [(0, True, 1), (0, False, 0), (60, True, 0)])
def test_a_bar_appears_only_for_long_work(quiet, wanted, shown, rng, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    x = rng.normal(size=(4, 200, 2))
    ksd_squared(x, -x, progressbar=wanted)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("Stein sums" in err) == shown


def test_a_bar_starts_no_thread(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    before = set(threading.enumerate())
    with progress.progress("work", 3, enabled=True) as advance:
        advance()
        assert set(threading.enumerate()) <= before
    assert "work" in capsys.readouterr().err


INTERRUPTED = """
import threading, numpy as np, arviz_nksd, threadpoolctl
from arviz_nksd.core.stein import exact
limits, triangle = threadpoolctl.threadpool_info(), exact.Exact._triangle
def announced(self, part):
    for result in triangle(self, part):
        print("working", flush=True)
        yield result
exact.Exact._triangle = announced
x = np.random.default_rng(0).normal(size=(100_000, 50))
try:
    arviz_nksd.ksd_squared(x, -x, estimator="v")
except KeyboardInterrupt:
    pass
else:
    raise SystemExit("not interrupted")
assert threading.active_count() == 1 and threadpoolctl.threadpool_info() == limits
"""


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_ctrl_c_leaves_no_thread_and_restores_blas():
    def default_handler():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-c", INTERRUPTED]
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=default_handler) as process:
        assert process.stdout.readline() == b"working\n"
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=300)
    assert process.returncode == 0
