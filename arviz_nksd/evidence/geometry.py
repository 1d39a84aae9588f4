"""The changes that would make a posterior easier for NUTS, in the model's own names."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from arviz_nksd import causes
from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.layout import Declaration, Layout, Variable
from arviz_nksd.adapters.traces.run import USUAL_DEPTH, Run
from arviz_nksd.causes.changes import (
    Centre,
    Change,
    ChangeOfForm,
    DenseMass,
    NonCentre,
    Scatter,
    Term,
)
from arviz_nksd.core.draws.sample import Points, is_new, load_every
from arviz_nksd.core.geometry.cures import (
    Recentring,
    dense_mass,
    has_dense_mass,
    in_forms,
    recentrings,
)
from arviz_nksd.core.geometry.effects import NON_CENTRED, Effect, find_effects
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.values import Evidence, Geometry

FEWEST_DRAWS, MOST_DRAWS, MOST_ELEMENTS = 100, 4096, 2**20
"""These limit the subsample that is examined. A wide model still gets about 500 draws."""
LARGEST_DENSE = 100
"""A warm-up can estimate a matrix for this many parameters. With a thousand, even one of low rank
was seen to lose."""
AGREEMENT = 0.01
"""A recognised sd or effect is taken to be a variable of the trace if they agree this closely."""
MOST_DRAWN = 2000
STEPS_MEASURED = 250
"""This many last draws of each chain show how far a leapfrog step goes."""


@serial_blas
def find_geometry(scored: ScoredTrace, evidence: Evidence) -> Geometry:
    """Examine the whole model in the chains that have no fault, and change only what is chosen."""
    usable = np.flatnonzero([chain not in evidence.faults for chain in scored.chain_names])
    defects = list(scored.all_defects)
    if defects or not len(usable) or not len(scored.columns):
        return _not_examined(
            "defects" if defects else "no scores" if len(usable) else "broken", variables=defects
        )
    excerpt = _Excerpt.load(scored.chains(usable))
    if len(excerpt.points.draws) < FEWEST_DRAWS:
        return _not_examined("few draws", count=len(excerpt.points.draws), needed=FEWEST_DRAWS)
    if len(still := np.flatnonzero(np.ptp(excerpt.points.draws, axis=0) == 0)):
        return _not_examined("frozen", variables=[scored.locate_column(still[0])[0].name])

    effects = _effects(scored, excerpt.points)
    found = recentrings(excerpt.points, effects)
    changes: list[Change] = [excerpt.recentring(effects[one.number], one) for one in found]
    forms = frozenset((one.number, one.form) for one in found)
    others = [v.name for n, v in enumerate(scored.variables) if n not in effects]
    vectors = [v.name for v in scored.selected if v.layout.size > 1 and v.name in others]
    gaps = [causes.geometry.centring_not_examined(vectors)] if vectors else []
    if scored.whole.shape[2] > LARGEST_DENSE:
        gaps.append(causes.geometry.mass_matrix_not_examined(LARGEST_DENSE))
    elif dense := excerpt.dense_mass(in_forms(excerpt.points, effects, forms)):
        if _ran_with_dense_mass(excerpt.scored, evidence.run):
            gaps.append(causes.geometry.dense_mass_in_use())
        else:
            changes.append(dense)
    if found and scored.trace.is_unconstrained:
        gaps.append(causes.geometry.constraints_unknown())
    return Geometry(tuple(changes), tuple(gaps))


def _not_examined(why: str, **facts: object) -> Geometry:
    return Geometry((), (causes.geometry.not_examined(why, **facts),), False)


def _ran_with_dense_mass(scored: ScoredTrace, run: Run) -> bool:
    """Tell it from the settings, or from the counts of gradients if those are not recorded."""
    if run.mass is not None:
        return run.mass != "diagonal"
    trace, last = scored.trace, np.s_[:, -STEPS_MEASURED:]
    if "n_steps" not in trace.stats or not trace.kind.is_successive or trace.length < 2:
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

    def recentring(self, effect: Effect, found: Recentring) -> ChangeOfForm:
        """Describe a change of form."""
        variable, trace = self.scored.variables[found.number], self.scored.trace
        is_located = effect.location is not None and (effect.form.shifted or found.form.shifted)
        scales, parents = np.unique(effect.scales), effect.parents[: None if is_located else 0]
        layout = variable.layout
        if _sums_to_zero(variable) and variable.name in trace.data:
            layout = Layout.of(trace.data[variable.name], trace.sample_dims)
        built, declared = self._built_from(variable, effect, is_located), self.scored.declarations
        present = declared.get(variable.name, Declaration())
        dims, has_coords, _ = declared.get(built, present) if built else present
        return (Centre if found.form.scaled else NonCentre)(
            subjects=(variable.name,),
            variables=self._owners(np.concatenate([effect.columns[:1], scales, parents])),
            gain=found.gain,
            picture=self._funnel(effect, found),
            scales=self._names(scales),
            locations=self._names(parents),
            sd=self._sd(variable, effect),
            mean=self._mean(variable, effect) if is_located else None,
            shape=layout.shape,
            dims=tuple(dims) or None,
            zero_sum_axes=int(np.not_equal(layout.shape, variable.layout.shape).sum()),
            was_scaled=effect.form.scaled,
            built=built,
            needs_shape=not (has_coords or present.is_from_pymc_dims),
            known_names=frozenset([*self.scored.free_names, *trace.numeric_names]),
            from_pymc_dims=frozenset(name for name in declared if declared[name].is_from_pymc_dims),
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
        names, variables = self._names(along), self._owners(np.sort(along))
        return DenseMass(subjects=names, variables=variables, gain=found.gain, picture=picture)

    def _owners(self, columns: Ints) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.scored.locate_column(at)[0].name for at in columns))

    def _names(self, columns: Ints) -> tuple[str, ...]:
        """Name variables; or a few elements, if they are only part of one."""
        elements: dict[str, list[int]] = {}
        for variable, element in map(self.scored.locate_column, np.sort(columns)):
            elements.setdefault(variable.name, []).append(element)
        names = []
        for name, chosen in elements.items():
            variable = self._variables[name]
            whole = len(chosen) == variable.layout.size or len(chosen) > 3
            names += [name] if whole else [variable.own_label(variable.layout, i) for i in chosen]
        return tuple(names)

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

    def _built_from(self, variable: Variable, effect: Effect, is_located: bool) -> str | None:
        """Find the variable of the trace that is the centred form of a non-centred one."""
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
                        return name if shifted == is_located else None
        return None

    def _reference(self, effect: Variable, columns: Ints) -> Term:
        """Say how to index the one variable that has these columns, one for each element."""
        variable, element = self.scored.locate_column(columns[0])
        shape, elements = effect.layout.shape, columns - (columns[0] - element)
        if not variable.layout.order_is_known:
            return Term()
        if not elements.any() or (elements == element).all():
            index = np.unravel_index(element, variable.layout.shape)
            return Term(variable.name, position=tuple(map(int, index)))
        numbers = np.arange(variable.layout.size).reshape(variable.layout.shape)
        for new_axes in range(len(shape) - numbers.ndim + 1):
            spread = numbers.reshape(numbers.shape + (1,) * new_axes)
            last = shape[len(shape) - spread.ndim :]
            fits = (np.equal(spread.shape, last) | np.equal(spread.shape, 1)).all()
            if fits and (np.broadcast_to(spread, shape).ravel() == elements).all():
                return Term(variable.name, new_axes=new_axes)
        return Term()

    def _sd(self, variable: Variable, effect: Effect) -> Term:
        """Write the sd as a power of a variable or of its exponential, if it is one."""
        if (reference := self._reference(variable, effect.scales)).name is None:
            return reference
        scale, element = self.scored.locate_column(effect.scales[0])
        x, power = self.points.draws[:1], effect.link.power
        is_log = scale.value_name == scale.name and not self.scored.trace.is_unconstrained
        log_value, values = x[0, effect.scales[0]], self._value(scale.name)
        if scale.value_name != scale.name and values is not None:
            log_value = np.log(abs(values[min(element, len(values) - 1)]))
        # For a non-centred effect with no intercept, nothing shows a constant factor.
        is_known = effect.form.scaled or effect.log_factor.any()
        if is_known and abs(effect.log_sd(x)[0, 0] - power * log_value) > AGREEMENT:
            return Term()
        return reference._replace(power=power, is_log=is_log)

    def _mean(self, variable: Variable, effect: Effect) -> Term:
        """Write the location as a variable, if it is no more than that."""
        weights = effect.location.tocsc()
        if (np.diff(weights.indptr) != 1).any() or not np.allclose(weights.data, 1, atol=1e-3):
            return Term()
        parent = self.scored.locate_column(weights.indices[0])[0]
        is_plain = parent.value_name == parent.name
        return self._reference(variable, weights.indices) if is_plain else Term()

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
