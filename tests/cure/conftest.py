from tests.advice.test_options import sampler
from tests.cure.scripts import scripted

__all__ = ["sampler", "scripted"]
