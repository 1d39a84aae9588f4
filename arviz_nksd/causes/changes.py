"""The changes to a model or a sampler that cure a cause. Each kind is a type of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE
from arviz_nksd.causes.cause import Rank
from arviz_nksd.causes.phrases import in_full
from arviz_nksd.runtime.arrays import Floats

LARGEST_GAIN = 50
"""A larger gain is not printed. Predictions above 100 were two to nine times too high."""


class Picture(NamedTuple):
    """One panel that shows a cause."""

    title: str
    names: tuple[str, str]
    """The labels of the axes."""
    series: Mapping[str, Floats]
    """The points of each series, shaped (point, 2), by its label. One alone needs no label."""
    has_lines: bool = False


@dataclass(frozen=True, kw_only=True)
class Change(ABC):
    """A change, in the model's own names."""

    name: ClassVar[str]
    """What `advise` calls the change. Programs act on this name, and on that of its `cause`."""
    cause: ClassVar[str]
    """It is empty if the finding that the change cures names the cause well."""
    cures: ClassVar[tuple[Rank, ...]]
    """The kinds of finding that it bears on."""
    needs_nuts: ClassVar[bool] = True

    subjects: tuple[str, ...]
    """The variables that it is about, or some of their elements."""
    variables: tuple[str, ...]
    """All variables that are involved."""
    gain: float = 1.0
    """The predicted factor in effective draws for each gradient, after the changes before it.
    It is NaN if there is no prediction."""
    pictures: tuple[Picture, ...] = ()

    @property
    def options(self) -> Mapping[str, Any]:
        """The sampler's options that it sets, whatever the library calls them."""
        return {}

    @abstractmethod
    def likeliest_cause(self) -> str:
        """Say what is wrong."""

    @abstractmethod
    def action(self) -> str:
        """Name the change, as an order."""

    def promise(self) -> str:
        """Name the change and its gain."""
        if math.isnan(self.gain):
            return self.action()
        gain = spoken_gain(self.gain)
        return f"{self.action()}, for {gain} times the effective draws from the same work"


def spoken_gain(gain: float) -> str:
    """Word a gain for a sentence."""
    return rounded_gain(gain) if gain > LARGEST_GAIN else f"about {rounded_gain(gain)}"


def rounded_gain(gain: float) -> str:
    """Show the two digits of a gain that mean anything."""
    if gain > LARGEST_GAIN:
        return f"over {LARGEST_GAIN}"
    return "" if math.isnan(gain) else f"{float(f'{gain:.2g}'):g}"


class Term(NamedTuple):
    """A mean or an sd, written as a power of a variable or of its exponential."""

    name: str | None = None
    """None if it is no such thing, and so has no name."""
    position: tuple[int, ...] = ()
    """The element, if only one of the variable's is used."""
    new_axes: int = 0
    """The axes to append, so that the variable broadcasts to the effect."""
    power: float = 1.0
    is_log: bool = False
    formula: tuple[str, ...] = ()
    """If it is an expression instead: code with a pair of braces for each name, and those names."""


@dataclass(frozen=True, kw_only=True)
class ChangeOfForm(Change, ABC):
    """Writing an effect in another form. The effect is the one subject."""

    cures = (Rank.GEOMETRY, Rank.LENGTH)

    scales: tuple[str, ...]
    locations: tuple[str, ...]
    sd: Term
    mean: Term | None
    """None if the effect has no location that the change touches."""
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None
    """The dims that the model declares for it, whatever the trace has."""
    zero_sum_axes: int
    was_scaled: bool
    """Whether the variable, as it was sampled, already has the effect's sd."""
    built: str | None
    """The variable that the model builds from this one, if that is the centred form."""
    needs_shape: bool = True
    """Whether the dims leave a length open."""
    known_names: frozenset[str] = frozenset()
    """The names of all variables, none of which a new one may take."""
    from_pymc_dims: frozenset[str] = frozenset()
    """The variables that come from ``pymc.dims``, and so broadcast by name."""
    family: str = "normal"
    """One of `Structure.families`, or "HSGP" or "latent GP" for the variable that PyMC makes for a
    Gaussian process."""
    arguments: Mapping[str, Term] = field(default_factory=dict)
    """What else the prior of that family takes."""
    standard: str = ""
    link: str = ""
    """These two say how to write a non-centred effect that is not normal. See `FamilyTraits`."""


def _funnel_of(effect: str, scales: Sequence[str], has_concentration: bool = False) -> str:
    """Say that a centred effect forms a funnel, and where its neck is if that may surprise."""
    neck = ", whose neck is where the concentration is large" if has_concentration else ""
    return (
        f"{effect} is centred, and the data say little about each of its elements, "
        f"so it forms a funnel with {', '.join(scales)}{neck}."
    )


class NonCentre(ChangeOfForm):
    """Sampling an effect's standardised deviations."""

    name = "non-centre"
    cause = "funnel"

    def likeliest_cause(self) -> str:
        return _funnel_of(self.subjects[0], self.scales)

    def action(self) -> str:
        return f"Non-centre {self.subjects[0]}"


@dataclass(frozen=True, kw_only=True)
class SumOut(ChangeOfForm):
    """Summing an effect out of the counts to which its prior is conjugate.

    The `dims` are those of the counts.
    """

    name = "sum out"
    cause = "funnel"

    has_concentration: bool = False
    counts: str = ""
    """The observed variable."""
    distribution: str = ""
    """The name of its new distribution in PyMC."""
    template: str = ""
    """What that takes, as code with braces for the `arguments`."""

    def likeliest_cause(self) -> str:
        return _funnel_of(self.subjects[0], self.scales, self.has_concentration)

    def action(self) -> str:
        return f"Sum {self.subjects[0]} out"

    def promise(self) -> str:
        return f"{self.action()}, unless you need its draws"


class Centre(ChangeOfForm):
    """Sampling an effect itself."""

    name = "centre"
    cause = "wrong form"

    def likeliest_cause(self) -> str:
        if self.was_scaled:
            form = "centred on zero"
            groups = [self.locations]
        else:
            form = "non-centred"
            groups = [self.scales, self.locations]
        others = " and ".join(", ".join(names) for names in groups if names)
        return (
            f"{self.subjects[0]} is {form}, and the data say much about each of its elements, so "
            f"it can only move together with {others}."
        )

    def action(self) -> str:
        about = f" on {', '.join(self.locations)}" if self.locations else ""
        return f"Centre {self.subjects[0]}{about}"


@dataclass(frozen=True, kw_only=True)
class SmallerSteps(Change):
    """What is left for an effect that has a funnel in either form. It is the one subject."""

    name = "smaller steps"
    cause = "funnel"
    cures: ClassVar[tuple[Rank, ...]] = (Rank.GEOMETRY,)

    scales: tuple[str, ...]
    were_small: bool
    """Whether the run had the high target acceptance rate already."""

    @property
    def options(self) -> Mapping[str, Any]:
        return {} if self.were_small else {"target_accept": HIGH_ACCEPTANCE}

    def likeliest_cause(self) -> str:
        return (
            f"The data say much about some elements of {self.subjects[0]} and little about others, "
            f"so it forms a funnel with {', '.join(self.scales)} in either form."
        )

    def action(self) -> str:
        narrower = f"Give {', '.join(self.scales)} lighter tails, which changes the posterior"
        return narrower if self.were_small else "Take smaller steps"


class Reparametrize(Change):
    """The rewriting of a model's effects, which are the subjects.

    It takes the place of the other changes, so its gain is over the run as it is.
    """

    name = "reparametrize"
    cause = "wrong form"
    cures = (Rank.GEOMETRY, Rank.LENGTH)

    def likeliest_cause(self) -> str:
        return (
            f"The form of {in_full(self.subjects)} does not suit the data, so the effects can only "
            "move together with their scales or the intercept."
        )

    def action(self) -> str:
        return "Sample az_nksd.reparametrize(idata, model)"


@dataclass(frozen=True, kw_only=True)
class RewriteFunnel(Reparametrize):
    """The rewriting, as the cure of a funnel that no hand-written form removes."""

    cause = "funnel"

    scales: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class RewriteFamily(RewriteFunnel):
    """The cure of an effect whose family has no non-centred form. It is the one subject."""

    has_concentration: bool
    summed_out: str | None
    """PyMC's distribution of counts out of which such an effect is summed, if there is one."""

    def likeliest_cause(self) -> str:
        return _funnel_of(self.subjects[0], self.scales, self.has_concentration)

    def promise(self) -> str:
        if self.summed_out is None:
            return super().promise()
        return (
            f"{super().promise()}. If you can give each element of {self.subjects[0]} its own "
            f"total of counts, pm.{self.summed_out} sums it out instead"
        )


@dataclass(frozen=True, kw_only=True)
class RewriteIntercept(RewriteFunnel):
    """The cure of an intercept beside effects of few levels, which are the subjects."""

    intercept: str

    def likeliest_cause(self) -> str:
        verb = "have" if len(self.subjects) > 1 else "has"
        return (
            f"{in_full(self.subjects)} {verb} few levels, so the spread of {self.intercept} "
            f"follows {in_full(self.scales)}. That makes a funnel, whether the effects are centred "
            "or not."
        )


class RewriteProcess(RewriteFunnel):
    """The cure of the weights of a Gaussian process, which are the one subject."""

    cause = "wrong form"

    def likeliest_cause(self) -> str:
        return (
            f"{self.subjects[0]} is non-centred, and the data fix some combinations of its "
            f"elements closely, so it can only move together with {in_full(self.scales)}. They say "
            "little about others, so centring it would make a funnel."
        )


@dataclass(frozen=True, kw_only=True)
class SmallerStepsInstead(SmallerSteps):
    """What is left for a funnel that only a rewriting could cure, if that leaves it alone."""

    cures = (Rank.GEOMETRY, Rank.LENGTH)

    funnel: RewriteFunnel

    def likeliest_cause(self) -> str:
        return self.funnel.likeliest_cause()

    def action(self) -> str:
        narrower = f"Give {', '.join(self.scales)} a narrower prior, which changes the posterior"
        return narrower if self.were_small else super().action()


@dataclass(frozen=True, kw_only=True)
class StartInMode(Change):
    """Initial values in a mode that the chains missed, beside some in a mode that they found."""

    name = "start there"
    cause = "missed mode"
    cures: ClassVar[tuple[Rank, ...]] = (Rank.MODES,)
    needs_nuts = False

    starts: tuple[Mapping[str, Floats], ...]
    """The variables' values in each mode. It is empty if the model cannot give them."""
    gain: float = math.nan

    def likeliest_cause(self) -> str:
        return "The chains missed a mode of the posterior."

    def action(self) -> str:
        return "See regions(), and start some chains there"


@dataclass(frozen=True, kw_only=True)
class StartAllInMode(StartInMode):
    """Initial values for every chain, in the one mode that holds nearly all the mass."""

    cause = ""
    cures = tuple(Rank)

    where: str
    is_missed: bool
    """Whether no chain found that mode."""

    def likeliest_cause(self) -> str:
        if self.is_missed:
            return "The chains missed a mode that holds nearly all of the posterior."
        return "Some chains are caught in modes that hold almost none of the posterior."

    def action(self) -> str:
        return f"Start every chain in the main mode ({self.where})"

    def promise(self) -> str:
        return f"{self.action()}, and check again, which also looks for a still better one"


class DenseMass(Change):
    """A mass matrix that adapts to correlations. It leaves a funnel as it is."""

    name = "dense mass"
    cause = "ridge"
    cures = (Rank.LENGTH,)

    @property
    def options(self) -> Mapping[str, Any]:
        return {"mass": "dense"}

    def likeliest_cause(self) -> str:
        return f"The posterior has a long, narrow ridge along {', '.join(self.subjects)}."

    def action(self) -> str:
        return "Let the mass matrix adapt to correlations"


@dataclass(frozen=True, kw_only=True)
class MoreDraws(Change):
    """A longer run of any sampler. The slowest parameter is its subject."""

    name = "more draws"
    cause = "too short"
    cures = (Rank.LENGTH,)
    needs_nuts = False

    draws: int

    @property
    def options(self) -> Mapping[str, Any]:
        return {"draws": self.draws}

    def likeliest_cause(self) -> str:
        return "The run looks too short, and no other cause was found."

    def action(self) -> str:
        return f"Take {self.draws:,} draws in each chain"

    def promise(self) -> str:
        return self.action()


@dataclass(frozen=True, kw_only=True)
class AlreadyTried(Change):
    """What is left to do by hand, once the loop has made a change and has not passed."""

    name = "change the model"
    cause = ""
    cures = tuple(Rank)

    tried: Change
    gain: float = math.nan

    def likeliest_cause(self) -> str:
        return self.tried.likeliest_cause()

    def action(self) -> str:
        names = in_full(self.variables) or "the variables that mix worst"
        return f"Give {names} narrower priors, or simplify that part of the model"

    def promise(self) -> str:
        return f"{self.action()}. That changes the posterior, but the loop's own remedy has failed"
