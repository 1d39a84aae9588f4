"""The effects that the scores reveal, and their changes of form in the model's own names."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.traces.layout import Declaration, Layout, Variable
from arviz_nksd.causes.changes import Centre, ChangeOfForm, NonCentre, Picture, Term
from arviz_nksd.core.draws.columns import standardised
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.explain.excerpt import Excerpt, scatter
from arviz_nksd.explain.numerics.cures import Recentring
from arviz_nksd.explain.numerics.effects import NON_CENTRED, Effect, find_effects
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats

AGREEMENT = 0.01
"""A recognised sd or effect is taken to be a variable of the trace if they agree this closely."""
HSGP = re.compile(r"_hsgp_coeffs_?$|^hsgp\(.*_weights(_raw)?$")
"""How PyMC and Bambi name the coefficients of a Gaussian process, which the user never defines."""


def recognised_effects(excerpt: Excerpt) -> dict[int, Effect]:
    """Recognise the selected effects, as far as the user's library can give them another form."""
    scored, effects = excerpt.scored, {}
    selected = {v.name for v in scored.selected if not HSGP.search(v.name)}
    found = find_effects(excerpt.points, excerpt.shaped, ~excerpt.transformed_by("", "log"))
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


def declared(excerpt: Excerpt, variable: Variable, built: str | None = None) -> dict[str, Any]:
    """Give the fields of a change of form that say how its variable is declared."""
    scored, layout = excerpt.scored, variable.layout
    if _sums_to_zero(variable) and variable.name in scored.trace.data:
        layout = Layout.of(scored.trace.data[variable.name], scored.trace.sample_dims)
    known = scored.declarations
    present = known.get(variable.name, Declaration())
    dims, has_coords, _ = known.get(built, present) if built else present
    return {
        "subjects": (variable.name,),
        "shape": layout.shape,
        "dims": tuple(dims) or None,
        "zero_sum_axes": int(np.not_equal(layout.shape, variable.layout.shape).sum()),
        "built": built,
        "needs_shape": not (has_coords or present.is_from_pymc_dims),
        "known_names": frozenset([*scored.free_names, *scored.trace.numeric_names]),
        "from_pymc_dims": frozenset(name for name in known if known[name].is_from_pymc_dims),
    }


def recentring(excerpt: Excerpt, effect: Effect, found: Recentring) -> ChangeOfForm:
    """Describe a change of form."""
    variable = excerpt.scored.variables[found.number]
    is_located = effect.location is not None and (effect.form.shifted or found.form.shifted)
    scales, parents = np.unique(effect.scales), effect.parents[: None if is_located else 0]
    return (Centre if found.form.scaled else NonCentre)(
        variables=excerpt.owners(np.concatenate([effect.columns[:1], scales, parents])),
        gain=found.gain,
        pictures=_funnel(excerpt, effect, found),
        scales=excerpt.names(scales),
        locations=excerpt.names(parents),
        sd=_sd(excerpt, variable, effect),
        mean=_mean(excerpt, variable, effect) if is_located else None,
        was_scaled=effect.form.scaled,
        **declared(excerpt, variable, _built_from(excerpt, variable, effect, is_located)),
    )


def _value(excerpt: Excerpt, name: str, layout: Layout | None = None) -> Floats | None:
    """Give a variable of the trace at the first draw."""
    trace = excerpt.scored.trace
    if name not in trace.numeric_names:
        return None
    return as_floats(trace.values(trace.data[name], layout)[excerpt.first])


def _built_from(
    excerpt: Excerpt, variable: Variable, effect: Effect, is_located: bool
) -> str | None:
    """Find the variable of the trace that is the centred form of a non-centred one."""
    x, trace = excerpt.points.draws[:1], excerpt.scored.trace
    if effect.form.scaled:
        return None
    deviation = (np.exp(effect.log_sd(x)) * x[:, effect.columns])[0]
    for name in trace.numeric_names:
        layout = Layout.of(trace.data[name], trace.sample_dims)
        if name not in excerpt.scored.spans and layout.shape == variable.layout.shape:
            for shifted in (False, True):
                gap = _value(excerpt, name) - deviation - shifted * effect.mean(x)[0]
                if abs(gap).max() <= AGREEMENT * abs(deviation).max():
                    return name if shifted == is_located else None
    return None


def _reference(excerpt: Excerpt, effect: Variable, columns: Ints) -> Term:
    """Say how to index the one variable that has these columns, one for each element."""
    variable, element = excerpt.scored.locate_column(columns[0])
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


def _sd(excerpt: Excerpt, variable: Variable, effect: Effect) -> Term:
    """Write the sd as a power of a variable or of its exponential, if it is one."""
    if (reference := _reference(excerpt, variable, effect.scales)).name is None:
        return reference
    scale, element = excerpt.scored.locate_column(effect.scales[0])
    x, power = excerpt.points.draws[:1], effect.link.power
    is_log = scale.value_name == scale.name and not excerpt.scored.trace.is_unconstrained
    log_value, values = x[0, effect.scales[0]], _value(excerpt, scale.name)
    if scale.value_name != scale.name and values is not None:
        log_value = np.log(abs(values[min(element, len(values) - 1)]))
    # For a non-centred effect with no intercept, nothing shows a constant factor.
    is_known = effect.form.scaled or effect.log_factor.any()
    if is_known and abs(effect.log_sd(x)[0, 0] - power * log_value) > AGREEMENT:
        return Term()
    return reference._replace(power=power, is_log=is_log)


def _mean(excerpt: Excerpt, variable: Variable, effect: Effect) -> Term:
    """Write the location as a variable, if it is no more than that."""
    weights = effect.location.tocsc()
    if (np.diff(weights.indptr) != 1).any() or not np.allclose(weights.data, 1, atol=1e-3):
        return Term()
    parent = excerpt.scored.locate_column(weights.indices[0])[0]
    is_plain = parent.value_name == parent.name
    return _reference(excerpt, variable, weights.indices) if is_plain else Term()


def _funnel(excerpt: Excerpt, effect: Effect, found: Recentring) -> tuple[Picture, Picture]:
    """Show an element with the scale that squeezes it, or the parent that it must follow."""
    x = excerpt.points.draws
    column, scale = (_most_tied if found.form.scaled else _most_squeezed)(effect, excerpt.points)
    name, height = excerpt.spoken(column), on_an_axis(excerpt.scored, scale, x[:, scale])
    after = effect.in_form(excerpt.points, found.form).draws[:, column]
    form = "centred" if found.form.scaled else "non-centred"
    return (
        scatter("As sampled", (name, x[:, column]), height),
        scatter("After the change", (f"{name}, {form}", after), height),
    )


def _most_squeezed(effect: Effect, points: Points) -> tuple[int, int]:
    x, scores = points
    sizes = np.log(abs(scores[:, effect.columns]) + 1e-300)
    t = x[:, effect.scales] - x[:, effect.scales].mean(axis=0)
    worst = abs((sizes * t).mean(axis=0) / t.std(axis=0)).argmax()
    return int(effect.columns[worst]), int(effect.scales[worst])


def _most_tied(effect: Effect, points: Points) -> tuple[int, int]:
    others, z = np.union1d(effect.scales, effect.parents), standardised(points.draws)
    correlations = abs(z[:, effect.columns].T @ z[:, others])
    element, other = np.unravel_index(correlations.argmax(), correlations.shape)
    return int(effect.columns[element]), int(others[other])
