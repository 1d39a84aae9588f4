"""The changes that would make a posterior easier for NUTS, in the model's own names."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.layout import DEFAULT_DIM, Layout, Variable
from arviz_nksd.core.draws.sample import Points, is_new, load_every
from arviz_nksd.core.geometry.cures import (
    Recentring,
    dense_mass,
    has_dense_mass,
    in_forms,
    recentrings,
)
from arviz_nksd.core.geometry.effects import NON_CENTRED, Effect, find_effects
from arviz_nksd.evidence.classical import USUAL_DEPTH
from arviz_nksd.evidence.values import Change, Facts, Geometry, Observation, Scatter
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.threads import serial_blas

FEWEST_DRAWS, MOST_DRAWS, MOST_ELEMENTS = 100, 4096, 2**20
"""Of the excerpt. A wide trace gets five times the fewest, however many elements that makes."""
LARGEST_DENSE = 100
"""Parameters for which a warm-up can estimate a matrix. With a thousand, even one of low rank was
seen to lose."""
AGREEMENT = 0.01
"""Within which a recognised sd or effect is taken to be a variable of the trace."""
MOST_DRAWN = 2000
STEPS_MEASURED = 250
"""The last draws of each chain, which show how far a leapfrog step goes."""


@serial_blas
def find_geometry(scored: ScoredTrace, faults: Collection[str]) -> Geometry:
    """Examine the whole model in the chains that have no fault, and change only what is chosen."""
    usable = np.flatnonzero([chain not in faults for chain in scored.chain_names])
    defects = list(scored.all_defects)
    if defects or not len(usable) or not len(scored.columns):
        return _not_examined("defects" if defects else "no scores", variables=defects)
    excerpt = _Excerpt.load(scored.chains(usable))
    if len(excerpt.points.draws) < FEWEST_DRAWS:
        return _not_examined("few draws", count=len(excerpt.points.draws), needed=FEWEST_DRAWS)
    if len(still := np.flatnonzero(np.ptp(excerpt.points.draws, axis=0) == 0)):
        return _not_examined("frozen", variables=[scored.locate_column(still[0])[0].name])

    effects = _effects(scored, excerpt.points)
    found = recentrings(excerpt.points, effects)
    changes = [excerpt.recentring(effects[own.number], own) for own in found]
    forms = frozenset((own.number, own.form) for own in found)
    others = [v.name for n, v in enumerate(scored.variables) if n not in effects]
    vectors = [v.name for v in scored.selected if v.layout.size > 1 and v.name in others]
    gaps = [Observation("centring not examined", {"variables": vectors})] if vectors else []
    if scored.whole.shape[2] > LARGEST_DENSE:
        gaps.append(Observation("mass matrix not examined", {"limit": LARGEST_DENSE}))
    elif dense := excerpt.dense_mass(in_forms(excerpt.points, effects, forms)):
        if _ran_with_dense_mass(excerpt.scored):
            gaps.append(Observation("dense mass in use"))
        else:
            changes.append(dense)
    if found and scored.trace.is_unconstrained:
        gaps.append(Observation("constraints unknown"))
    return Geometry(tuple(changes), tuple(gaps))


def _not_examined(why: str, **facts: object) -> Geometry:
    return Geometry((), (Observation("geometry not examined", {"why": why, **facts}),), False)


def _ran_with_dense_mass(scored: ScoredTrace) -> bool:
    """Tell it from the counts of gradients, since few samplers record their mass matrix."""
    trace, last = scored.trace, np.s_[:, -STEPS_MEASURED:]
    if "n_steps" not in trace.stats or trace.end_to_end or trace.weighting or trace.length < 2:
        return False
    n_steps = as_floats(trace.values(trace.stats["n_steps"])[last][:, :, -1])
    if np.median(n_steps) >= 2**USUAL_DEPTH - 1:  # Cut off, they would seem long once thinned.
        return False
    draws, scores = (as_floats(x[last]) for x in (scored.whole.draws, scored.whole.scores))
    return has_dense_mass(draws, scores, n_steps)


def _effects(scored: ScoredTrace, points: Points) -> dict[int, Effect]:
    """Recognise the selected effects, as far as the user's library can give them another form."""
    columns = np.arange(points.draws.shape[1])
    shaped = [columns[scored.spans[v.name]].reshape(v.layout.shape) for v in scored.variables]
    selected, effects = {variable.name for variable in scored.selected}, {}
    bounded = [v.value_name not in (v.name, f"{v.name}_log__") for v in scored.variables]
    found = find_effects(points, shaped, np.repeat(bounded, np.diff(scored.offsets)))
    for number, effect in found.items():
        variable = scored.variables[number]
        # Under any other transform, the variable itself is not normal.
        is_normal = variable.value_name == variable.name or _sums_to_zero(variable)
        if variable.name in selected and (is_normal or effect.form == NON_CENTRED):
            parents = [scored.locate_column(column)[0] for column in effect.parents]
            plain = all(parent.value_name == parent.name for parent in parents)
            keeps_location = effect.form.shifted or (plain and scored.library != "Bambi")
            effects[number] = effect if keeps_location else replace(effect, location=None)
    return effects


def _sums_to_zero(variable: Variable) -> bool:
    return variable.value_name == f"{variable.name}_zerosum__"


@dataclass(frozen=True)
class _Excerpt:
    """Evenly spread draws that are finite and distinct, and the changes that they suggest."""

    scored: ScoredTrace
    points: Points
    first: tuple[int, int]
    """The chain and draw of the first of them."""

    @classmethod
    def load(cls, scored: ScoredTrace) -> "_Excerpt":
        sample = scored.whole
        most = int(np.clip(MOST_ELEMENTS // sample.shape[2], 5 * FEWEST_DRAWS, MOST_DRAWS))
        stride = -(-sample.size // most)
        draws, scores = load_every(stride, sample.draws, sample.scores)
        points = Points(*(values.reshape(-1, sample.shape[2]) for values in (draws, scores)))
        kept = np.isfinite(points.draws + points.scores).all(axis=1) & is_new(points.draws)
        chain, draw = divmod(int(kept.argmax()), draws.shape[1])
        return cls(scored, points.take(kept), (chain, draw * stride))

    def recentring(self, effect: Effect, found: Recentring) -> Change:
        """Describe a change of form."""
        variable = self.scored.variables[found.number]
        is_located = effect.location is not None and (effect.form.shifted or found.form.shifted)
        facts = {
            "effect": self._name_of_effect(variable, effect),
            "was_scaled": effect.form.scaled,
            **self._shape(variable),
            "sd": self._sd(variable, effect),
            "mean": self._mean(variable, effect) if is_located else None,
        }
        return Change(
            change="centre" if found.form.scaled else "non-centre",
            gain=found.gain,
            variable=variable.name,
            scale=self._names(np.unique(effect.scales)),
            location=self._names(effect.parents) if is_located else None,
            facts=facts,
            picture=self._funnel(effect, found),
        )

    def dense_mass(self, points: Points) -> Change | None:
        """Describe a dense mass matrix for `points`, in which some effects may have changed."""
        if (found := dense_mass(points)) is None:
            return None
        order = np.argsort(-abs(found.ridge))
        along = order[: max(2, np.count_nonzero(abs(found.ridge) > abs(found.ridge).max() / 2))]
        partner = abs(np.atleast_2d(np.corrcoef(points.draws[:, along[:16]].T))[0, 1:]).argmax()
        pair = [int(along[0]), int(along[1 + partner])]
        first, second = (self._spoken(column) for column in pair)
        picture = (
            _scatter((first, second), points.draws[:, pair]),
            _scatter((f"{first}, whitened", f"{second}, whitened"), found.whitened[:, pair]),
        )
        facts = {"nutpie": "maxdepth_reached" in self.scored.trace.stats}
        return Change("dense mass", found.gain, self._names(along), facts=facts, picture=picture)

    def _names(self, columns: Ints) -> str:
        """Name variables; or a few elements, if they are only part of one."""
        elements: dict[str, list[int]] = {}
        for variable, element in map(self.scored.locate_column, np.sort(columns)):
            elements.setdefault(variable.name, []).append(element)
        names = []
        for name, own in elements.items():
            layout = self._variables[name].layout
            whole = len(own) == layout.size or len(own) > 3
            names += [name] if whole else [layout.label(name, element) for element in own]
        return ", ".join(names)

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in self.scored.variables}

    def _spoken(self, column: int) -> str:
        variable, element = self.scored.locate_column(column)
        return variable.spoken(element, beside_value=True)

    def _value(self, name: str, layout: Layout | None = None) -> Floats | None:
        """Give a variable of the trace at the first draw."""
        trace = self.scored.trace
        if name not in trace.numeric_names:
            return None
        return as_floats(trace.values(trace.data[name], layout)[self.first])

    def _shape(self, variable: Variable) -> Facts:
        """Give a variable's own shape, any named dimensions, and how many axes sum to zero."""
        trace, layout = self.scored.trace, variable.layout
        if _sums_to_zero(variable) and variable.name in trace.data:
            layout = Layout.of(trace.data[variable.name], trace.sample_dims)
        named = not any(DEFAULT_DIM.fullmatch(dim) for dim in layout.dims)
        zero_sum = sum(a != b for a, b in zip(layout.shape, variable.layout.shape, strict=True))
        return {"shape": layout.shape, "dims": layout.dims if named else None, "zero_sum": zero_sum}

    def _name_of_effect(self, variable: Variable, effect: Effect) -> Facts | None:
        """Find the variable of the trace that the user builds from a non-centred one."""
        x, trace = self.points.draws[:1], self.scored.trace
        if effect.form.scaled:
            return None
        deviation = (np.exp(effect.log_sd(x)) * x[:, effect.columns])[0]
        for name in trace.numeric_names:
            layout = Layout.of(trace.data[name], trace.sample_dims)
            if name not in self._variables and layout.shape == variable.layout.shape:
                for shifted in (False, True):
                    gap = self._value(name) - deviation - shifted * effect.mean(x)[0]
                    if abs(gap).max() <= AGREEMENT * abs(deviation).max():
                        return {"name": name, "shifted": shifted}
        return None

    def _reference(self, effect: Variable, columns: Ints) -> Facts | None:
        """Say how to index the one variable that has these columns, one for each element."""
        variable, element = self.scored.locate_column(columns[0])
        shape, own = effect.layout.shape, columns - (columns[0] - element)
        facts = {"name": variable.name, "index": (), "new_axes": 0}
        if not variable.layout.order_is_known:
            return None
        if not own.any() or (own == element).all():
            index = np.unravel_index(element, variable.layout.shape)
            return facts | {"index": tuple(map(int, index))}
        numbers = np.arange(variable.layout.size).reshape(variable.layout.shape)
        for new_axes in range(len(shape) - numbers.ndim + 1):
            spread = numbers.reshape(numbers.shape + (1,) * new_axes)
            last = shape[len(shape) - spread.ndim :]
            fits = (np.equal(spread.shape, last) | np.equal(spread.shape, 1)).all()
            if fits and (np.broadcast_to(spread, shape).ravel() == own).all():
                return facts | {"new_axes": new_axes}
        return None

    def _sd(self, variable: Variable, effect: Effect) -> Facts:
        """Write the sd as a power of a variable or of its exponential; empty if it is neither."""
        if (reference := self._reference(variable, effect.scales)) is None:
            return {}
        scale, element = self.scored.locate_column(effect.scales[0])
        x, power = self.points.draws[:1], effect.link.power
        is_log = scale.value_name == scale.name and not self.scored.trace.is_unconstrained
        log_value, values = x[0, effect.scales[0]], self._value(scale.name)
        if scale.value_name != scale.name and values is not None:
            log_value = np.log(abs(values[min(element, len(values) - 1)]))
        # For a non-centred effect with no intercept, nothing shows a constant factor.
        is_known = effect.form.scaled or effect.log_factor.any()
        if is_known and abs(effect.log_sd(x)[0, 0] - power * log_value) > AGREEMENT:
            return {}
        return {**reference, "power": power, "is_log": is_log}

    def _mean(self, variable: Variable, effect: Effect) -> Facts:
        """Write the location as a variable; empty if it is more than that."""
        weights = effect.location.tocsc()
        if (np.diff(weights.indptr) != 1).any() or not np.allclose(weights.data, 1, atol=1e-3):
            return {}
        parent = self.scored.locate_column(weights.indices[0])[0]
        is_plain = parent.value_name == parent.name
        return (self._reference(variable, weights.indices) or {}) if is_plain else {}

    def _funnel(self, effect: Effect, found: Recentring) -> tuple[Scatter, Scatter]:
        """Show an element with the scale that squeezes it, or the parent that it must follow."""
        x = self.points.draws
        column, scale = (_most_tied if found.form.scaled else _most_squeezed)(effect, self.points)
        name, (height, values) = self._spoken(column), on_an_axis(self.scored, scale, x[:, scale])
        after = effect.in_form(self.points, found.form).draws[:, column]
        form = "centred" if found.form.scaled else "non-centred"
        return (
            _scatter((name, height), np.column_stack([x[:, column], values])),
            _scatter((f"{name}, {form}", height), np.column_stack([after, values])),
        )


def _most_squeezed(effect: Effect, points: Points) -> tuple[int, int]:
    x, scores = points
    sizes = np.log(abs(scores[:, effect.columns]) + 1e-300)
    t = x[:, effect.scales] - x[:, effect.scales].mean(axis=0)
    worst = abs((sizes * t).mean(axis=0) / t.std(axis=0)).argmax()
    return int(effect.columns[worst]), int(effect.scales[worst])


def _most_tied(effect: Effect, points: Points) -> tuple[int, int]:
    others, z = np.union1d(effect.scales, effect.parents), stats.zscore(points.draws)
    correlations = abs(z[:, effect.columns].T @ z[:, others])
    element, other = np.unravel_index(correlations.argmax(), correlations.shape)
    return int(effect.columns[element]), int(others[other])


def _scatter(names: tuple[str, str], draws: Floats) -> Scatter:
    return Scatter(names, draws[:: -(-len(draws) // MOST_DRAWN)])
