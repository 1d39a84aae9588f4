"""Whether a mismatch is small enough to accept."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from arviz_nksd.core.estimates.errors import BOUND_ERRORS, Estimates
from arviz_nksd.core.mcmc.short_chains import CHAINS, PRECISION
from arviz_nksd.diagnostics.measurement import Measurement
from arviz_nksd.diagnostics.roughness import unexplained_error
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError, require_between

ERRORS_PER_TOLERANCE = 14
"""The exact chains run on until the tolerance is this many standard errors. With fewer, a fit at
half the tolerance would often be refused; more would take longer."""


class Tolerance(NamedTuple):
    """The largest acceptable error of a mean, in posterior sd, and of an sd ratio."""

    mean: float
    sd: float


def read_tolerance(tolerance: Any) -> Tolerance | None:
    """Check the ``tolerance`` option."""
    if tolerance is None:
        return None
    bounds = tolerance if isinstance(tolerance, tuple | list) else (tolerance, tolerance)
    if len(bounds) != 2:
        raise NKSDError(f"tolerance must be a number or a (mean, sd) pair; got {tolerance!r}.")
    for bound in bounds:
        require_between("tolerance", bound, 0)
    return Tolerance(*bounds)


def within(measurement: Measurement, tolerance: Tolerance, failing: list[int]) -> Finding:
    """Find whether the errors are within the tolerance.

    The pooled errors must be within it at confidence 1 - alpha. Every bound has to hold, so none
    needs a correction for their number. The estimates of the `failing` chains must be within it
    too.
    """
    scored, pooled = measurement.scored, measurement.of(-1)
    precision = min(tolerance) / ERRORS_PER_TOLERANCE
    hopeless = _exceeds(pooled.estimates, tolerance)
    if measurement.by_chains and precision < PRECISION and not hopeless:
        measurement.reference(precision)
        pooled = measurement.of(-1)
    rows = [pooled, *map(measurement.of, failing)]
    # Chains that have not settled can show that a tolerance is not met, though never that it is.
    if not (measurement.by_chains and hopeless):
        for position, doubt in (pair for row in rows for pair in enumerate(row.doubts)):
            if doubt and not doubt[0].facts.get("settled"):
                has_model = scored.model is not None
                facts = {"parameter": scored.name(position), "doubt": doubt, "has_model": has_model}
                return Finding("fail", "tolerance not applied", facts)

    freedom = min(len(measurement.test.plan.blocks.sizes), CHAINS) - 1
    reach = stdtrit(freedom, 1 - measurement.test.settings.alpha / 2)
    margin: Floats | float = 0.0
    if not measurement.by_chains:
        margin = unexplained_error(measurement.regression, measurement.regressed.columns)
    means = np.array([abs(row.estimates.mean_error) for row in rows]) + margin
    sds = np.array([abs(row.estimates.sd_ratio - 1) for row in rows]) + margin
    for place, (estimates, _) in enumerate(rows):  # A noisy figure was moved towards no error.
        means[place] += BOUND_ERRORS * estimates.lower_bound * estimates.mean_error_se
        sds[place] += BOUND_ERRORS * estimates.lower_bound * estimates.sd_ratio_se
    means[0] += reach * pooled.estimates.mean_error_se
    sds[0] += reach * pooled.estimates.sd_ratio_se

    def largest(bounds: Floats, allowed: float) -> dict[str, Any]:
        worst = np.nan_to_num(bounds, nan=np.inf).max(axis=0)
        name = scored.name(int(worst.argmax()))
        return {"bound": float(worst.max()), "parameter": name, "tolerance": allowed}

    figures = {"mean": largest(means, tolerance.mean), "sd": largest(sds, tolerance.sd)}
    if all(figure["bound"] <= figure["tolerance"] for figure in figures.values()):
        return Finding("pass", "within tolerance", figures)
    return Finding("fail", "tolerance not met", figures)


def _exceeds(estimates: Estimates, tolerance: Tolerance) -> bool:
    """Tell whether any error is beyond the tolerance by more than two standard errors."""
    mean = abs(estimates.mean_error) - 2 * estimates.mean_error_se
    sd = abs(estimates.sd_ratio - 1) - 2 * estimates.sd_ratio_se
    return bool((mean > tolerance.mean).any() or (sd > tolerance.sd).any())
