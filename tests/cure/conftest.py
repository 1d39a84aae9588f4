import signal

import pytest

from tests.advice.test_options import sampler
from tests.cure.scripts import scripted

__all__ = ["sampler", "scripted"]


@pytest.fixture(autouse=True)
def _ctrl_c_raises():
    """A shell has a job in the background ignore Ctrl-C, as CI's may be."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)
