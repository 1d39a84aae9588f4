"""An effect's change of form, in the model's own names, from which its lines are printed."""

import math
from dataclasses import replace

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.models.effects import Effect
from arviz_nksd.adapters.traces.layout import Declaration, Layout, Variable
from arviz_nksd.causes.changes import Centre, ChangeOfForm, NonCentre, Picture, Term
from arviz_nksd.core.draws.columns import standardised
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.explain.effects import HSGP, LATENT_GP, effect_of_formula
from arviz_nksd.explain.excerpt import Excerpt, attempt, scatter
from arviz_nksd.explain.numerics.cures import Recentring
from arviz_nksd.explain.numerics.effects import EffectFormula
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats

AGREEMENT = 0.01
"""A recognised sd or effect is taken to be a variable of the trace if they agree this closely."""
SERIES = ("random walk", "autoregression")
UNUSED = Term(formula=("1",))
"""The sd of a prior that has none."""


def change_of_form(
    kind: type[ChangeOfForm],
    excerpt: Excerpt,
    effect: Effect,
    sd: Term,
    mean: Term | None,
    built: str | None = None,
) -> ChangeOfForm:
    """Describe a change of an effect, with all that is known of how the model declares it."""
    scored = excerpt.scored
    shape = effect.sampled.shape[1:]
    declared_shape = shape
    if effect.sums_to_zero and effect.name in scored.trace.data:
        declared_shape = Layout.of(scored.trace.data[effect.name], scored.trace.sample_dims).shape
    declarations = scored.declarations
    present = declarations.get(effect.name, Declaration())
    dims, has_coords, _ = declarations.get(built, present) if built else present
    return kind(
        subjects=(effect.name,),
        variables=(effect.name, *effect.scales),
        gain=math.nan,
        scales=effect.scales,
        locations=(),
        sd=sd,
        mean=mean,
        family=_printed_family(effect),
        was_scaled=not effect.usage.has_factor,
        shape=declared_shape,
        dims=tuple(dims) or None,
        zero_sum_axes=int(np.not_equal(declared_shape, shape).sum()),
        built=built,
        needs_shape=not (has_coords or present.is_from_pymc_dims),
        known_names=frozenset([*scored.free_names, *scored.trace.numeric_names]),
        from_pymc_dims=frozenset(n for n in declarations if declarations[n].is_from_pymc_dims),
    )


def _printed_family(effect: Effect) -> str:
    if LATENT_GP.search(effect.name):
        return "latent GP"
    if effect.usage.is_matrix:
        return "multivariate normal"
    return "HSGP" if HSGP.search(effect.name) else effect.family


def non_centring(excerpt: Excerpt, effect: Effect) -> ChangeOfForm:
    """Describe the change with the prior's own arguments, as far as the model can spell them."""
    assert excerpt.structure is not None
    spelled = attempt(excerpt.structure.arguments, effect.name) or {}
    arguments = {"sd": Term()}
    if not spelled and effect.family not in SERIES:
        arguments["mean"] = Term()
    arguments |= {key: Term(formula=formula) for key, formula in spelled.items()}
    if effect.family == "multivariate normal":
        arguments |= {"chol": Term(), "sd": UNUSED}

    sd = arguments.pop("sd")
    mean = arguments.pop("mean", None)
    if mean and mean.formula in (("0",), ("0.0",)):
        mean = None
    return replace(change_of_form(NonCentre, excerpt, effect, sd, mean), arguments=arguments)


def funnel_pictures(name: str, z: Floats, sd: Floats) -> tuple[Picture, Picture]:
    """Show an element against its prior's sd, and again once it is standardised to `z`."""
    height = ("log of its prior sd", np.log(sd))
    return (
        scatter("As sampled", (f"{name}, less its prior mean", z * sd), height),
        scatter("After the change", (f"{name}, non-centred", z), height),
    )


def recentring(excerpt: Excerpt, formula: EffectFormula, best: Recentring) -> ChangeOfForm:
    """Describe the change of an effect whose formula is known, and so its gain."""
    variable = excerpt.scored.variables[best.number]
    effect = effect_of_formula(excerpt, best.number, formula)
    is_located = formula.location is not None and (formula.form.shifted or best.form.shifted)
    locations = formula.parents if is_located else np.empty(0, int)
    change = change_of_form(
        Centre if best.form.scaled else NonCentre,
        excerpt,
        effect,
        sd=_sd(excerpt, variable, formula),
        mean=_mean(excerpt, variable, formula) if is_located else None,
        built=_built_from(excerpt, effect, formula, is_located),
    )
    return replace(
        change,
        variables=tuple(dict.fromkeys([*change.variables, *excerpt.owners(locations)])),
        gain=best.gain,
        pictures=_before_and_after(excerpt, formula, best),
        scales=excerpt.names(np.unique(formula.scales)),
        locations=excerpt.names(locations),
    )


def _at_first_draw(excerpt: Excerpt, name: str) -> Floats:
    """Give the elements of a variable of the trace, at the excerpt's first draw."""
    trace = excerpt.scored.trace
    return as_floats(trace.values(trace.data[name])[excerpt.first])


def _built_from(
    excerpt: Excerpt, effect: Effect, formula: EffectFormula, is_located: bool
) -> str | None:
    """Find the variable of the trace that is the centred form of a non-centred one."""
    if not effect.usage.has_factor:
        return None
    trace = excerpt.scored.trace
    deviation = (effect.factor[0] * effect.sampled[0]).ravel()
    intercept = formula.mean(excerpt.points.draws[:1])[0]
    tolerance = AGREEMENT * abs(deviation).max()
    for name in trace.numeric_names:
        shape = Layout.of(trace.data[name], trace.sample_dims).shape
        if name in excerpt.scored.spans or shape != effect.sampled.shape[1:]:
            continue
        rest = _at_first_draw(excerpt, name) - deviation
        if abs(rest).max() <= tolerance:
            return None if is_located else name
        if abs(rest - intercept).max() <= tolerance:
            return name if is_located else None
    return None


def _reference(excerpt: Excerpt, effect: Variable, columns: Ints) -> Term:
    """Say how to index the one variable that has these columns, one for each of an effect's."""
    variable, first = excerpt.scored.locate_column(columns[0])
    if not variable.layout.order_is_known:
        return Term()
    elements = columns - (columns[0] - first)
    if (elements == first).all():
        index = np.unravel_index(first, variable.layout.shape)
        return Term(variable.name, position=tuple(map(int, index)))

    shape = effect.layout.shape
    numbers = np.arange(variable.layout.size).reshape(variable.layout.shape)
    for new_axes in range(len(shape) - numbers.ndim + 1):
        expanded = numbers.reshape(numbers.shape + (1,) * new_axes)
        trailing = shape[len(shape) - expanded.ndim :]
        broadcasts = (np.equal(expanded.shape, trailing) | np.equal(expanded.shape, 1)).all()
        if broadcasts and (np.broadcast_to(expanded, shape).ravel() == elements).all():
            return Term(variable.name, new_axes=new_axes)
    return Term()


def _sd(excerpt: Excerpt, variable: Variable, formula: EffectFormula) -> Term:
    """Write the sd as a power of a variable or of its exponential, if it is one."""
    reference = _reference(excerpt, variable, formula.scales)
    if reference.name is None:
        return reference
    trace = excerpt.scored.trace
    scale, element = excerpt.scored.locate_column(formula.scales[0])
    is_transformed = scale.value_name != scale.name
    first_draw = excerpt.points.draws[:1]
    log_value = first_draw[0, formula.scales[0]]
    if is_transformed and scale.name in trace.numeric_names:
        values = _at_first_draw(excerpt, scale.name)
        log_value = np.log(abs(values[min(element, len(values) - 1)]))
    # For a non-centred effect with no intercept, nothing shows a constant factor.
    is_factor_known = formula.form.scaled or formula.log_factor.any()
    power = formula.link.power
    if is_factor_known and abs(formula.log_sd(first_draw)[0, 0] - power * log_value) > AGREEMENT:
        return Term()
    return reference._replace(power=power, is_log=not (is_transformed or trace.is_unconstrained))


def _mean(excerpt: Excerpt, variable: Variable, formula: EffectFormula) -> Term:
    """Write the location as a variable, if it is no more than that."""
    assert formula.location is not None
    weights = formula.location.tocsc()
    has_one_parent_each = (np.diff(weights.indptr) == 1).all()
    if not (has_one_parent_each and np.allclose(weights.data, 1, atol=1e-3)):
        return Term()
    parent, _ = excerpt.scored.locate_column(weights.indices[0])
    is_plain = parent.value_name == parent.name
    return _reference(excerpt, variable, weights.indices) if is_plain else Term()


def _before_and_after(
    excerpt: Excerpt, formula: EffectFormula, best: Recentring
) -> tuple[Picture, Picture]:
    """Show an element with the scale that squeezes it, or the parent that it must follow."""
    draws = excerpt.points.draws
    choose = _most_correlated if best.form.scaled else _most_squeezed
    column, partner = choose(formula, excerpt.points)
    name = excerpt.spoken(column)
    height = on_an_axis(excerpt.scored, partner, draws[:, partner])
    after = formula.in_form(excerpt.points, best.form).draws[:, column]
    form = "centred" if best.form.scaled else "non-centred"
    return (
        scatter("As sampled", (name, draws[:, column]), height),
        scatter("After the change", (f"{name}, {form}", after), height),
    )


def _most_squeezed(formula: EffectFormula, points: Points) -> tuple[int, int]:
    """Give the element whose score changes most with its scale, and that scale."""
    draws, scores = points
    sizes = np.log(abs(scores[:, formula.columns]) + 1e-300)
    scales = draws[:, formula.scales] - draws[:, formula.scales].mean(axis=0)
    worst = abs((sizes * scales).mean(axis=0) / scales.std(axis=0)).argmax()
    return int(formula.columns[worst]), int(formula.scales[worst])


def _most_correlated(formula: EffectFormula, points: Points) -> tuple[int, int]:
    """Give the element and the parent that are most correlated."""
    parents = np.union1d(formula.scales, formula.parents)
    z = standardised(points.draws)
    correlations = abs(z[:, formula.columns].T @ z[:, parents])
    element, parent = np.unravel_index(correlations.argmax(), correlations.shape)
    return int(formula.columns[element]), int(parents[parent])
