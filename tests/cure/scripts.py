"""A `pm.sample` that gives scripted results, and small models and traces to script it with."""

import signal

import pymc as pm
import pytest

from benchmarks.models.targets import autoregressive
from tests.diagnosis import fits
from tests.helpers import tree

LIMITS = {"search": 0, "alpha": 1e-3}
QUIET = {"progressbar": False, "random_seed": 0}
QUICK = LIMITS | QUIET


@pytest.fixture
def scripted(monkeypatch, interpreted):
    """Put traces, exceptions or functions in the place of `pm.sample`, and record its calls."""

    def install(*results):
        calls, pending = [], list(results)

        def sample(draws=1000, *, tune=None, **options):
            calls.append({"draws": draws, "tune": tune, **options})
            result = pending.pop(0)
            if isinstance(result, BaseException):
                raise result
            return result() if callable(result) else result

        monkeypatch.setattr(pm, "sample", sample)
        return calls

    return install


def normal_model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def draws(rng, rho=0.0, length=300, divergences=0, shift=0.0):
    x = shift + autoregressive(rng, (4, length, 1), rho)[..., 0]
    return fits.of_nuts(tree(x=x), divergences)


def after_ctrl_c(result):
    """Catch a real Ctrl-C, as the samplers do, and then give or raise a result."""

    def sample():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if isinstance(result, Exception):
            raise result
        return result

    return sample
