"""How far errors and estimates can be trusted, and whether errors are within a tolerance."""

from collections.abc import Sequence

from arviz_nksd.causes.cause import POOLED, Facts, Finding, Meaning, Rank, note, reason, remark_on
from arviz_nksd.causes.phrases import figure, listing, percent


def _beyond_tolerance(step: str) -> Meaning:
    return Meaning(Rank.UNTESTABLE, "The errors are not known to be within the tolerance.", step)


def _bounds(mean: Facts, sd: Facts, claim: str) -> str:
    return (
        f"means {claim} {figure(mean['bound'], 3)} sd ({mean['parameter']}; tolerance "
        f"{mean['tolerance']:g}) and sd ratios {claim} {figure(sd['bound'], 3)} "
        f"({sd['parameter']}; tolerance {sd['tolerance']:g})"
    )


@remark_on("within tolerance")
def within_tolerance(mean: Facts, sd: Facts) -> str:
    return (
        f"A mismatch was accepted under the tolerance: {_bounds(mean, sd, 'are off by at most')}. "
        "Shapes, tails and correlations may still differ."
    )


@remark_on("tolerance not met", "fail", _beyond_tolerance("Reduce the bias, or draw more."))
def tolerance_not_met(mean: Facts, sd: Facts) -> str:
    return f"The tolerance is not met: {_bounds(mean, sd, 'may be off by')}."


UNMEASURED = _beyond_tolerance("Until the errors can be bounded, treat the mismatch as too large.")


@remark_on("tolerance cannot apply", "fail", UNMEASURED)
def tolerance_cannot_apply(parameter: str) -> str:
    return (
        f"The tolerance was not applied, since the size of the error in {parameter} cannot be "
        "measured: that needs the model, and a variable that has a score."
    )


@remark_on("tolerance not applied", "fail", UNMEASURED)
def tolerance_not_applied(parameter: str, has_model: bool, doubt: Sequence[Finding]) -> str:
    way = "Compare with a long NUTS run instead" if has_model else "Pass the model to measure them"
    return (
        f"The tolerance was not applied, since the estimates for {parameter} are rough: "
        f"{reason(doubt)}. {way}."
    )


@remark_on("rough")
def rough(doubt: Sequence[Finding]) -> str:
    return f"rough: {reason(doubt)}"


@remark_on("depends on rough")
def depends_on_rough(parameter: str) -> str:
    return f"it may depend on {parameter}, which is rough"


@remark_on("lower bound")
def lower_bound(settled: bool, evaluations: int) -> str:
    state = "were still too noisy for this figure" if settled else "had not settled"
    return (
        f"a lower bound, since after {evaluations:,} evaluations of the model the exact chains "
        f"{state}; it was moved towards no error to allow for that"
    )


@remark_on("no gain", "fail", Meaning(Rank.SYMPTOM, "The draws did not pass.", "See check()."))
def no_gain(verdict: str, row: str) -> str:
    problem = {"fail": "are not to be trusted", "inconclusive": "could not be judged"}[verdict]
    draws = "these draws" if row == POOLED else f"the draws of {row}"
    return (
        f"{verdict.upper()}: {draws} {problem}. The means and sds are the plain ones, with no "
        "gain, and may be off by much more than their Monte Carlo errors"
    )


@remark_on("too many parameters")
def too_many_parameters(parameters: int, limit: int) -> str:
    return (
        f"These are plain means and sds: the model has {parameters} parameters, and the scores of "
        f"at most {limit} can be fitted to these draws"
    )


@remark_on("errors take in missed mass")
def missed_mass(mass: float, quantities: Sequence[str]) -> str:
    return (
        f"The errors of {listing(quantities)} are mostly due to modes or tails that the draws "
        f"visit seldom or never, and that hold {percent(mass)} of the posterior; see regions()"
    )


@remark_on("heavy residuals")
def heavy_residuals(quantities: Sequence[str]) -> str:
    return (
        f"The mean or the sd of {listing(quantities)} was not sharpened, and its error may be "
        "widened, since a few far draws carry much of it"
    )


regressed_alone = note(
    "regressed alone",
    "each coordinate was regressed alone, so errors may be blamed on correlated ones",
)
regressed_in_part = note(
    "regressed in part", "other parameters, which it may depend on, could not be used"
)
not_normal = note(
    "not normal", "the posterior is not normal enough here to judge without the model"
)
too_far = note("too far", "the draws are too far from the posterior to measure it well")
