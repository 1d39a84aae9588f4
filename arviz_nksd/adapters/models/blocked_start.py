"""Why a sampler cannot start: no initial point has a finite log density and gradient."""

from typing import NamedTuple

from arviz_nksd.runtime.errors import listing


class Reason(NamedTuple):
    """What goes wrong in a term, and what to do about it. Each is a whole sentence."""

    cause: str
    cure: str


class BlockedStart(NamedTuple):
    """What is not finite at the initial points."""

    terms: tuple[str, ...]
    """The variables and potentials whose log density, or its gradient, is not finite."""
    without_gradient: tuple[str, ...] = ()
    """The variables whose gradient is not finite. There are none if the density itself is not."""
    reason: Reason | None = None
    """It is that of the first term, and None if the model does not show one for certain."""
    other_start: str = ""
    """A sentence on initial points that would do, if the sampler could be given any."""

    def __str__(self) -> str:
        terms = listing([repr(name) for name in self.terms])
        if self.without_gradient:
            variables = listing([repr(name) for name in self.without_gradient])
            what = f"the log density of {terms} has no finite gradient for {variables}"
        else:
            what = f"the log density of {terms} is not finite"
        advice = self.reason or [
            "Look at that part of the model and at its data, or give initvals."
        ]
        sentences = [f"Sampling cannot start: at the initial points, {what}.", *advice]
        return " ".join([*sentences, self.other_start]).strip()
