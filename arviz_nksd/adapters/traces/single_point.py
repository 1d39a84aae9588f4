"""Telling the result of an optimiser from a sample."""

from arviz_nksd.runtime.errors import NKSDError

SAMPLE_INSTEAD = (
    "It is no sample: it has no spread, so there is nothing to test. Draw from the posterior "
    "with MCMC, as by pm.sample or your library's default fit, and pass those draws."
)


def no_sample(what: str) -> NKSDError:
    """Explain that `what` holds one value of each variable."""
    return NKSDError(f"{what} holds a single point, as a MAP fit does. {SAMPLE_INSTEAD}")
