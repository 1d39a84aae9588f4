"""Faults of a model or a warm-up. Each explains trouble of every kind, until it is cured."""

import math
from abc import ABC
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from arviz_nksd.causes.cause import Rank
from arviz_nksd.causes.changes import Change
from arviz_nksd.causes.geometry import small_steps
from arviz_nksd.causes.phrases import figure, in_full

SAME_AFTER_RELABELLING = 1.05
"""The largest R-hat at which relabelled chains are said to hold the same components."""
SAME_DENSITY = 0.05
"""Two labellings count as equally likely if their log densities are this close."""


@dataclass(frozen=True, kw_only=True)
class Fault(Change, ABC):
    """A change that no gain is predicted for, since the run says little of the cured model."""

    cures: ClassVar[tuple[Rank, ...]] = (
        Rank.BROKEN,
        Rank.MODES,
        Rank.GEOMETRY,
        Rank.LENGTH,
        Rank.SYMPTOM,
    )
    needs_nuts = False

    gain: float = math.nan
    advice: str = ""
    """What follows the action in a next step."""

    def promise(self) -> str:
        return f"{self.action()}. {self.advice}".removesuffix(". ")


@dataclass(frozen=True, kw_only=True)
class ProperPrior(Fault):
    """A prior for variables along which the posterior has no end."""

    name = "proper prior"
    cause = "improper posterior"
    cures = tuple(Rank)

    way: str
    """How the subjects run off, such as "grows"."""
    is_flat: bool
    """Whether the model shows that their priors are flat."""
    advice: str = "Choose it to cover the values that you believe possible. No sampler can help"

    def likeliest_cause(self) -> str:
        whose = "their priors are" if len(self.subjects) > 1 else "its prior is"
        flat = f", and {whose} flat" if self.is_flat else ""
        return (
            f"The posterior is improper: its density does not fall as {in_full(self.subjects)} "
            f"{self.way}{flat}."
        )

    def action(self) -> str:
        return f"Give {in_full(self.variables)} a proper prior"


@dataclass(frozen=True, kw_only=True)
class AllowForNoise(ProperPrior):
    """A limit to a scale that vanishes because the fit is exact. It is the one subject."""

    is_flat: bool = False
    advice: str = (
        "Add the precision to which the data were recorded to that sd, as a constant. If the data "
        "should have noise, look for simulated or repeated values, or for a predictor that was "
        "made from the outcome. No sampler can help"
    )

    def likeliest_cause(self) -> str:
        return (
            "The posterior is improper: the model fits some data exactly, so its density has no "
            f"end as {self.subjects[0]} {self.way}."
        )

    def action(self) -> str:
        return f"Keep the sd that {self.subjects[0]} sets away from zero"


@dataclass(frozen=True, kw_only=True)
class Smooth(Fault):
    """A smooth density in the place of one that jumps."""

    name = "smooth"
    cause = "jump"
    needs_nuts = True

    advice: str = (
        "A sigmoid can take the place of a switch. Or make the variable discrete, and sum over it"
    )

    def likeliest_cause(self) -> str:
        return f"The density jumps along {in_full(self.subjects)}, which NUTS cannot see."

    def action(self) -> str:
        return f"Make the model smooth in {in_full(self.subjects)}"


@dataclass(frozen=True, kw_only=True)
class KeepValid(Fault):
    """A link or a constraint in the place of a bound that the sampler runs into."""

    name = "keep valid"
    cause = "hard bound"
    needs_nuts = True

    terms: tuple[str, ...]
    """The terms of the model that are zero beyond the bound; empty if they are not known."""
    has_floor: bool = False
    """Whether the model has a very low log density there, in the place of a density of zero."""
    advice: str = (
        "If a parameter leaves its range, use a link, such as exp for a rate or an sd, or declare "
        "the bound on the variable itself, as with lower= and upper=. If the range of the data "
        "moves with the parameters, bound those by the most extreme observations"
    )

    def likeliest_cause(self) -> str:
        return f"The sampler meets a hard bound: {self._what_happens}, right beside the draws."

    @property
    def _term(self) -> str:
        return in_full(self.terms) or "the model"

    @property
    def _what_happens(self) -> str:
        low = "a log density that drops to a floor" if self.has_floor else "a density of zero"
        return f"{self._term} has {low} for some values of {in_full(self.subjects)}"

    def action(self) -> str:
        return f"Keep {self._term} valid for any {in_full(self.subjects)}"


@dataclass(frozen=True, kw_only=True)
class BoundByData(KeepValid):
    """Bounds that keep all observations inside a support that moves with the parameters."""

    advice: str = (
        "Put the bound into the prior of one parameter, so that the sampler transforms it away. A "
        "shift must stay below the least observation, and the shape of an extreme-value "
        "distribution has limits that follow from the least and the largest. A floor on the "
        "log density will not help"
    )

    def likeliest_cause(self) -> str:
        return (
            "The sampler meets a hard bound that moves with the parameters: "
            f"{self._what_happens}, at which an observation lies outside its support."
        )

    def action(self) -> str:
        return f"Bound {in_full(self.subjects)} by the most extreme values of {self._term}"


@dataclass(frozen=True, kw_only=True)
class WorkWithLogs(KeepValid):
    """Logarithms in the place of a probability that rounds to 0 or 1."""

    advice: str = (
        "Give the distribution a logit or a log probability, or write the term with a log cdf and "
        "a log survival function. Look at the observations that the model finds least likely, too, "
        "since one may be an error. Smaller steps will not help"
    )

    def likeliest_cause(self) -> str:
        return (
            f"The sampler meets a hard bound that only rounding makes: {self._what_happens}, "
            "at which a probability or a positive value rounds onto its bound."
        )

    def action(self) -> str:
        return f"Compute the density of {self._term} on the log scale"


@dataclass(frozen=True, kw_only=True)
class Relabel(Fault):
    """An order, or a sign, for components that the model does not tell apart.

    The subjects are what best tells them apart.
    """

    name = "fix labels"
    cause = "label switching"

    is_sign: bool
    r_hat: float
    """The largest R-hat of the variables, once all draws have the same labels."""
    prior_lead: float = 0.0
    """The log density of the next labelling over that of this one, which only the priors cause."""
    start: tuple[float, ...] = ()
    """The subject's typical values in rising order, if it is a whole vector."""

    def likeliest_cause(self) -> str:
        names = in_full(self.variables)
        if self.is_sign:
            held = f"{names} with opposite signs"
        else:
            held = f"the components of {names} in different orders"
        still_differ = self.r_hat > SAME_AFTER_RELABELLING
        more = ", so they also differ in more than that" if still_differ else ""
        return (
            f"The chains hold {held}, which the data cannot tell apart. After relabelling, R-hat "
            f"is {figure(self.r_hat, 2)}{more}."
        )

    def action(self) -> str:
        sign = "negative" if self.prior_lead > SAME_DENSITY else "positive"
        return f"Keep {in_full(self.subjects)} {sign if self.is_sign else 'in rising order'}"

    def promise(self) -> str:
        means = "a truncated prior" if self.is_sign else "an ordered transform or positive gaps"
        promise = f"{self.action()}, as with {means}"
        if abs(self.prior_lead) > SAME_DENSITY:
            promise += ". The priors favour one labelling, so this changes the posterior"
        return promise


@dataclass(frozen=True, kw_only=True)
class Rescale(Fault):
    """A centred and scaled predictor for a coefficient, which is the one subject."""

    name = "rescale"
    cause = "unscaled predictor"

    mean: float
    sd: float
    has_zeros: bool
    """Whether the figures leave out the observations for which the predictor is zero."""

    def likeliest_cause(self) -> str:
        places = 1 - math.floor(math.log10(self.sd))
        mean, sd = (f"{round(value, places):z.{max(places, 0)}f}" for value in (self.mean, self.sd))
        has = f"a mean of {mean} and an sd of {sd}" if self._is_off_centre else f"an sd of {sd}"
        where = " where it is not zero" if self.has_zeros else ""
        return f"The predictor of {self.subjects[0]} is not scaled: it has {has}{where}."

    @property
    def _is_off_centre(self) -> bool:
        return abs(self.mean) > self.sd / 100  # Bambi centres every predictor by itself.

    def action(self) -> str:
        verb = "Centre and scale" if self._is_off_centre else "Scale"
        return f"{verb} the predictor of {self.subjects[0]}"

    def promise(self) -> str:
        return (
            f"{self.action()}: standardise the data before taking any power or product of them, "
            "and choose the priors of the coefficient and the intercept for that scale"
        )


@dataclass(frozen=True, kw_only=True)
class Identify(Fault):
    """A constraint on variables of which the data see only a combination."""

    name = "identify"
    cause = "not identified"

    seen: tuple[str, ...]
    """What the data do see of the subjects, for each way in which they move together."""
    is_exact: bool
    shifts: bool
    stretches: bool
    has_levels: bool
    """Whether several elements of one variable shift."""
    hyperparameters: tuple[str, ...]
    """The variables that move along without touching the data."""

    def likeliest_cause(self) -> str:
        only = "only" if self.is_exact else "little but"
        along = f", and {in_full(self.hyperparameters)} can follow" if self.hyperparameters else ""
        return (
            f"The model is {'not' if self.is_exact else 'hardly'} identified: the data see {only} "
            f"{f', and {only} '.join(self.seen)}{along}."
        )

    def action(self) -> str:
        return f"Identify {in_full(self.variables)}"

    def promise(self) -> str:
        ways = []
        if self.shifts:
            levels = ", or make each factor's levels sum to zero" if self.has_levels else ""
            ways.append(f"drop one term of the sum{levels}")
        if self.stretches:
            ways.append("fix the scale by setting one term of the product to a constant")
        if self.hyperparameters:
            ways.append(f"or fix {in_full(self.hyperparameters)}")
        return (
            f"{self.action()}: {'; '.join(ways)}. This "
            "changes the model. A dense or low-rank mass matrix would only hide the problem, "
            "unless you mean the priors alone to tell these variables apart"
        )


@dataclass(frozen=True, kw_only=True)
class FixRotation(Fault):
    """A constraint on factors that can turn into each other. The subjects turn most widely."""

    name = Identify.name
    cause = Identify.cause
    cures = tuple(Rank)

    has_factors: bool
    """Whether vectors turn into each other, and not two single values."""

    def likeliest_cause(self) -> str:
        names = in_full(self.variables)
        return f"The model is not identified: the data see {names} only up to a rotation."

    def action(self) -> str:
        return f"Fix the rotation of {in_full(self.subjects)}"

    def promise(self) -> str:
        way = "set one of the two values to zero, and keep the other positive"
        if self.has_factors:
            way = (
                "for each factor, choose an item that it alone should explain. Keep that loading "
                "positive, and set the item's loadings on the later factors to zero"
            )
        return (
            f"{self.action()}: {way}. This changes the model. More draws or other starts would "
            "only turn it further"
        )


@dataclass(frozen=True, kw_only=True)
class DropVariance(Fault):
    """One scale in the place of two, the subjects, whose variances only add."""

    name = Identify.name
    cause = Identify.cause
    cures = tuple(Rank)

    seen: str
    """The sum, as a formula."""
    effect: str | None
    """The effect that cannot be told from the noise, if one of the scales is that of an effect."""

    def likeliest_cause(self) -> str:
        why = f", since they cannot tell {self.effect} from the noise" if self.effect else ""
        return f"The model is not identified: the data see only {self.seen}{why}."

    def action(self) -> str:
        if self.effect:
            return f"Drop {self.effect} and its scale"
        return f"Use one scale in the place of {in_full(self.subjects)}"

    def promise(self) -> str:
        return (
            f"{self.action()}, or fix one of the two scales at a known value. This changes the "
            "model. Only repeated measurements could tell the two apart"
        )


@dataclass(frozen=True, kw_only=True)
class LongerWarmUp(Fault):
    """More warm-up, for chains that ended theirs with far too small a step."""

    name = "longer warm-up"
    cause = "failed warm-up"
    needs_nuts = True

    ratios: Mapping[str, float]
    """For each such chain, how many times smaller its step was than the others'."""
    tune: int

    @property
    def options(self) -> Mapping[str, Any]:
        return {"tune": self.tune}

    def likeliest_cause(self) -> str:
        if not self.ratios:
            return (
                "The warm-up was too short for the sampler to adapt, and no other cause was found."
            )
        return f"{small_steps.sentence(self.ratios)} No cause of that was found."

    def action(self) -> str:
        return f"Warm up for {self.tune:,} draws"
