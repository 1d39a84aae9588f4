"""Normal effects: recognising them in draws and scores, and changing their form.

Let an effect be normal with mean m and sd s, and let nothing else depend on s. Then the score of
log s is, exactly, a known sum over the effect's elements plus a function of s alone, which comes
from its prior. Differences between draws that have almost the same s cancel that function. So a
guess at an effect's scale and location is either right to within rounding, or plainly wrong. The
score of an intercept is such a sum too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from arviz_nksd.core.draws.columns import centred, ridge_slopes, standardised
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

POWERS = (1.0, 0.5, -0.5)
"""The exponents that turn an sd, a variance and a precision into an sd."""
MOST_MISFIT = 0.01
"""The share of a score's roughness that a right guess may leave. Less would refuse CmdStan's six
digits, and a wrong guess leaves several times as much."""
COMPARED_DRAWS = 256
"""A guess is tried at about this many draws."""
LIKELIEST_LOCATIONS = 3
"""This many coordinates are tried as an effect's location."""
MOST_SLICES = 16
"""The most rows or columns of a matrix that may each have their own scale. Variables up to this
size may be scales and locations."""
MOST_FITTED_SCALES = 8
"""The most scales for which a regression seeks a location among combinations of coordinates."""
NEAR_WHOLE = 0.3
"""Fitted weights that are all this close to zero or one are those of a level of a hierarchy."""


class Form(NamedTuple):
    """Whether the sampled variable carries the effect's scale, and its location."""

    scaled: bool
    shifted: bool


NON_CENTRED = Form(scaled=False, shifted=False)
CENTRED_ON_ZERO = Form(scaled=True, shifted=False)
CENTRED = Form(scaled=True, shifted=True)


class Link(NamedTuple):
    """How an sd depends on a coordinate: a power of its exponential, or of its logistic."""

    power: float
    bounded: bool

    def log_sd(self, t: Floats) -> Floats:
        """Give the log of the sd, less a constant."""
        return self.power * (special.log_expit(t) if self.bounded else t)

    def slope(self, t: Floats) -> Floats:
        """Give the derivative of `log_sd`."""
        return self.power * (special.expit(-t) if self.bounded else np.ones_like(t))


LINKS = tuple(Link(power, bounded) for bounded, power in product((False, True), POWERS))


@dataclass(frozen=True, eq=False)
class EffectFormula:
    """The scale and location of independent normals, as functions of the other coordinates."""

    columns: Ints
    form: Form
    scales: Ints
    """For each element, the coordinate that sets its sd."""
    link: Link
    log_factor: Floats
    """For each element, the constant that `link` leaves out; zero if nothing shows it."""
    location: sparse.csr_array | None = None
    """The weights of the effect's mean, as a sparse matrix shaped (coordinate, element). Unless the
    form is shifted, this is an intercept that the effect could be centred on."""

    @property
    def parents(self) -> Ints:
        """The coordinates that the location depends on."""
        if self.location is None:
            return np.empty(0, int)
        return np.unique(self.location.nonzero()[0]).astype(int)

    def log_sd(self, x: Floats) -> Floats:
        """Give the effect's log sd at rows of draws: (draw, element)."""
        return self.link.log_sd(x[:, self.scales]) + self.log_factor

    def mean(self, x: Floats) -> Floats:
        """Give the effect's mean at rows of draws: (draw, element)."""
        if self.location is None:
            return np.zeros((len(x), len(self.columns)))
        return np.asarray(x[:, self.parents] @ self.location[self.parents])

    def in_form(self, points: Points, form: Form) -> Points:
        """Map draws and scores to another form, by the chain rule."""
        x = points.draws.copy()
        scores = points.scores.copy()
        power = (
            form.scaled - self.form.scaled
        )  # The variable is multiplied by the sd to this power.
        stretch = np.exp(power * self.log_sd(x))
        mean = self.mean(x)
        deviation = x[:, self.columns] - self.form.shifted * mean
        of_effect = scores[:, self.columns]
        by_log_sd = -power * (of_effect * deviation + 1) * self.link.slope(x[:, self.scales])
        for scale in np.unique(self.scales):
            scores[:, scale] += by_log_sd[:, self.scales == scale].sum(axis=1)
        if self.location is not None:
            by_mean = of_effect * (self.form.shifted - form.shifted / stretch)
            scores[:, self.parents] += by_mean @ self.location[self.parents].T
        x[:, self.columns] = form.shifted * mean + stretch * deviation
        scores[:, self.columns] = of_effect / stretch
        return Points(x, scores)


def find_formulas(
    points: Points, variables: Sequence[Ints], bounded: Bools
) -> dict[int, EffectFormula]:
    """Recognise the `variables` that are effects. Each is given as its columns, in its shape.

    `bounded` marks the coordinates that are thought to have two bounds. That only breaks ties, as
    for the variance of a centred effect, whose scores are alike with an upper bound and without.
    """
    small = [columns.ravel() for columns in variables if columns.size <= MOST_SLICES]
    hyperparameters = np.concatenate([np.empty(0, int), *sorted(small, key=len)])
    search = _Search(points, hyperparameters[: 4 * MOST_SLICES], bounded)
    with np.errstate(all="ignore"):
        formulas = {n: search.variable(v) for n, v in enumerate(variables) if v.size > 1}
    return {number: formula for number, formula in formulas.items() if formula is not None}


class _Guess(NamedTuple):
    misfit: float
    effect: EffectFormula


class _Search:
    """Tries each of the `candidates` as a scale and as a location."""

    def __init__(self, points: Points, candidates: Ints, bounded: Bools) -> None:
        self._all = points
        self._candidates = candidates
        self._bounded = bounded
        stride = max(len(points.draws) // COMPARED_DRAWS, 1)
        self._x, self._scores = points.take(slice(None, None, stride))

    def variable(self, columns: Ints) -> EffectFormula | None:
        """Recognise a variable as a whole, or else slice by slice along one axis."""
        others = self._candidates[~np.isin(self._candidates, columns)]
        if not len(others):
            return None
        if whole := self._part(columns.ravel(), others):
            return whole
        for axis in reversed(range(columns.ndim)):
            if 1 < columns.shape[axis] <= min(MOST_SLICES, columns.size // 2):
                slices = np.moveaxis(columns, axis, 0).reshape(columns.shape[axis], -1)
                if joined := _join(self._part(part, others) for part in slices):
                    return joined
        return self._with_fitted_location(columns.ravel(), others)

    def _part(self, columns: Ints, others: Ints) -> EffectFormula | None:
        """Recognise some columns as an effect with one scale among the `others`."""
        x = self._x
        scores = self._scores
        centre = x[:, columns].mean(axis=1, keepdims=True)
        # The score of a location points to the mean of the effect's elements.
        agreement = np.sign(scores[:, others] * (centre - x[:, others])).mean(axis=0)
        likeliest = others[np.argsort(-agreement)[:LIKELIEST_LOCATIONS]]
        locations = [None, *(self._broadcast(column, len(columns)) for column in likeliest)]
        guesses = [*self._non_centred(columns, others)]
        guesses += [guess for mean in locations for guess in self._centred(columns, others, mean)]
        effect = _best(guesses)
        if effect is None or effect.form.shifted:
            return effect
        return self._with_intercept(effect, others)

    def _non_centred(self, columns: Ints, scales: Ints) -> Iterator[_Guess]:
        """Guess, for each link, which of the `scales` multiplies some standard normals."""
        z = self._x[:, columns]
        candidates = self._x[:, scales]
        size = len(columns)
        total = (z * (self._scores[:, columns] + z)).sum(axis=1, keepdims=True)
        for link in LINKS:
            misfit, _ = self._misfit(scales, link.slope(candidates) * total, factor=1)
            chosen = np.full(size, scales[misfit.argmin()])
            formula = EffectFormula(columns, NON_CENTRED, chosen, link, np.zeros(size))
            yield _Guess(float(misfit.min()), formula)

    def _centred(
        self, columns: Ints, scales: Ints, location: sparse.csr_array | None
    ) -> Iterator[_Guess]:
        """Guess, for each link, which of the `scales` is that of normals about a location."""
        mean = 0 if location is None else self._x @ location
        squares = ((self._x[:, columns] - mean) ** 2).sum(axis=1, keepdims=True)
        form = CENTRED_ON_ZERO if location is None else CENTRED
        candidates = self._x[:, scales]
        size = len(columns)
        for link in LINKS:
            terms = link.slope(candidates) * squares * np.exp(-2 * link.log_sd(candidates))
            misfit, factor = self._misfit(scales, terms)
            best = misfit.argmin()
            log_factor = np.full(size, -np.log(factor[best]) / 2)
            chosen = np.full(size, scales[best])
            formula = EffectFormula(columns, form, chosen, link, log_factor, location)
            penalty = 1 if link.bounded == self._bounded[scales[best]] else 2
            yield _Guess(misfit[best] * penalty, formula)

    def _with_intercept(self, effect: EffectFormula, others: Ints) -> EffectFormula:
        """Look for a coordinate that acts on the data only through its sum with the effect."""
        values = self._x[:, effect.columns]
        scores = self._scores[:, effect.columns]
        sd = np.exp(effect.log_sd(self._x))
        is_scaled = effect.form.scaled
        of_data = scores + values / sd**2 if is_scaled else (scores + values) / sd
        terms = np.repeat(of_data.sum(axis=1, keepdims=True), len(others), axis=1)
        misfit, factor = self._misfit(others, terms, factor=1 if is_scaled else None)
        best = misfit.argmin()
        if misfit[best] > MOST_MISFIT:
            return effect
        location = self._broadcast(others[best], len(effect.columns))
        log_factor = effect.log_factor - np.log(factor[best])
        return replace(effect, location=location, log_factor=log_factor)

    def _with_fitted_location(self, columns: Ints, others: Ints) -> EffectFormula | None:
        """Try a mean that is a regression on other coordinates, or one of a higher level's.

        A parent's score is linear in the effect over its variance, with its weights as the slopes.
        """
        x, scores = self._all
        rest = np.setdiff1d(np.arange(x.shape[1]), columns)
        if len(columns) + 2 * len(rest) > len(x) / 4:
            return None
        # The score of a scale is a sum of squares, so it is skewed to the right.
        skew = (standardised(scores[:, others]) ** 3).mean(axis=0)
        standard = standardised(x)
        guesses: list[_Guess] = []
        for scale in others[np.argsort(-skew)[:MOST_FITTED_SCALES]]:
            variance = np.exp(2 * x[:, [scale]])
            priors = variance * np.column_stack([standard[:, rest], np.ones(len(x))])
            design = np.column_stack([standard[:, columns], standard[:, rest], priors])
            targets = variance * scores[:, rest]
            slopes, left = _regress(design, targets)
            weights = slopes[: len(columns)].T / x[:, columns].std(axis=0)
            whole = weights.round()
            is_near_whole = abs(weights - whole).max(axis=1) < NEAR_WHOLE
            is_level = is_near_whole & np.isin(whole, (0, 1)).all(axis=1)
            location = np.zeros((x.shape[1], len(columns)))
            is_exact = left[:, None] < MOST_MISFIT
            location[rest] = np.where(is_exact, weights, whole * is_level[:, None])
            location[scale] = 0
            influence = abs(location) * x.std(axis=0)[:, None]
            location[influence < 1e-6 * x[:, columns].std(axis=0)] = 0
            if location.any():
                guesses += self._centred(columns, np.array([scale]), sparse.csr_array(location))
        return _best(guesses)

    def _broadcast(self, column: int, size: int) -> sparse.csr_array:
        """Give the weights of a location that is one coordinate, for every element."""
        places = np.full(size, column), np.arange(size)
        return sparse.csr_array((np.ones(size), places), shape=(self._x.shape[1], size))

    def _misfit(
        self, columns: Ints, terms: Floats, factor: float | None = None
    ) -> tuple[Floats, Floats]:
        """Tell how far the score of each column is from a multiple of its `terms`, and which.

        Any smooth function of that column itself is allowed for.
        """
        t = self._x[:, columns]
        scores = _roughness(self._scores[:, columns], t)
        terms = _roughness(terms, t)
        if factor is None:
            factors = np.median(scores / terms, axis=0)
        else:
            factors = np.full(len(columns), factor)
        misfit = np.median(abs(scores - factors * terms), axis=0) / np.median(abs(scores), axis=0)
        return np.where((factors > 0) & (misfit >= 0), misfit, np.inf), factors


def _roughness(values: Floats, t: Floats) -> Floats:
    """Give each value less the line between its two neighbours in `t`, column by column."""
    order = t.argsort(axis=0)
    values = np.take_along_axis(values, order, 0)
    t = np.take_along_axis(t, order, 0)
    share = np.nan_to_num((t[1:-1] - t[:-2]) / (t[2:] - t[:-2]), nan=0.5)
    return values[1:-1] - (1 - share) * values[:-2] - share * values[2:]


def _regress(design: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Give the slopes, and the sd of what is left over that of each target."""
    design = centred(design)
    targets = centred(targets)
    slopes = ridge_slopes(design, targets, ridge=1e-12)
    if not np.isfinite(slopes).all():
        return np.zeros(slopes.shape), np.ones(targets.shape[1])
    return slopes, (targets - design @ slopes).std(axis=0) / targets.std(axis=0)


def _best(guesses: Sequence[_Guess]) -> EffectFormula | None:
    right = [guess for guess in guesses if guess.misfit < MOST_MISFIT]
    return min(right, key=lambda guess: guess.misfit).effect if right else None


def _join(slices: Iterator[EffectFormula | None]) -> EffectFormula | None:
    """Make one effect of all slices, if they are alike. This stops at the first that is not."""
    parts: list[EffectFormula] = []
    for part in slices:
        if part is None or (parts and (part.form, part.link) != (parts[0].form, parts[0].link)):
            return None
        parts.append(part)
    order = np.concatenate([part.columns for part in parts]).argsort()
    locations = [part.location for part in parts]
    located = all(location is not None for location in locations)
    return EffectFormula(
        columns=np.concatenate([part.columns for part in parts])[order],
        form=parts[0].form,
        scales=np.concatenate([part.scales for part in parts])[order],
        link=parts[0].link,
        log_factor=np.concatenate([part.log_factor for part in parts])[order],
        location=sparse.hstack(locations, format="csr")[:, order] if located else None,
    )
