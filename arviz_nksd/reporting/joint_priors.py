"""The other form of an effect whose elements are not independent, as code."""

from arviz_nksd.causes.phrases import printable
from arviz_nksd.reporting.terms import Terms, literal

IN_WORDS = {
    "HSGP": "Give the Gaussian process of {name} its {form} parametrisation.",
    "multivariate normal": "Sample {name} {form}, where an effect is mean + chol @ z.",
    "random walk": "Sample the steps of {name} over their sd, and sum them.",
    "autoregression": "Sample the innovations of {name} over their sd, and build the series.",
}
AXES = {"multivariate normal": 2, "random walk": 1, "autoregression": 1}
"""The number of axes for which there is code."""


def other_form(terms: Terms) -> list[str]:
    """Give the lines, or a comment where the library or the shape has none."""
    change, library = terms.change, terms.run.library
    if change.family == "HSGP" and library == "PyMC":
        form = "centered" if terms.centres else "noncentered"
        return ["# Give pm.gp.HSGP this argument:", f'parametrization="{form}"']
    if change.family == "HSGP" and library == "Bambi":
        return ["# Give hsgp this argument in the formula:", f"centered={terms.centres}"]
    if library == "Bambi" or terms.is_by_dims or len(change.shape) != AXES.get(change.family):
        form = "centred" if terms.centres else "non-centred"
        return ["# " + IN_WORDS[change.family].format(name=printable(terms.name), form=form)]
    if terms.centres:
        new, mean, chol = terms.new_name("centred"), terms.mean, terms.argument("chol")
        line = f"pm.MvNormal({literal(new)}, {mean}, chol={chol}, shape={change.shape})"
        if library == "NumPyro":
            prior = (
                f"dist.MultivariateNormal({mean}, scale_tril={chol}).expand([{change.shape[0]}])"
            )
            line = f"numpyro.sample({literal(new)}, {prior})"
        replaced = f"{terms.short(terms.name)} and the effects made of it, a row for each group"
        return [terms.comment("#", replaced), f"{terms.identifier(new)} = {line}"]
    *lines, value = (_series if change.family != "multivariate normal" else _correlated)(terms)
    keep = "pm.Deterministic" if library == "PyMC" else "numpyro.deterministic"
    name, dims = terms.short(terms.name), f", dims={literal(change.dims)}" * bool(change.dims)
    line = f"{terms.identifier(terms.name)} = {keep}({literal(name)}, {value}{dims})"
    return [terms.comment("#", f"the line that defines {name}"), *lines, line]


def _standard(terms: Terms, shape: str) -> tuple[str, str]:
    """Give the identifier of a new standard normal variable, and the line that defines it."""
    name = terms.new_name("offset")
    call = f"pm.Normal({literal(name)}, shape=({shape}))"
    if terms.run.library == "NumPyro":
        call = f"numpyro.sample({literal(name)}, dist.Normal().expand([{shape}]).to_event(1))"
    return terms.identifier(name), f"{terms.identifier(name)} = {call}"


def _correlated(terms: Terms) -> list[str]:
    z, line = _standard(terms, ", ".join(map(str, terms.change.shape)))
    return [line, terms.shifted(f"{z} @ {terms.argument('chol')}.T")]


def _series(terms: Terms) -> list[str]:
    """Give the lines for a walk or an autoregression, and then its value."""
    [length], sd, is_walk = terms.change.shape, terms.sd(""), terms.change.family == "random walk"
    if terms.run.library == "NumPyro":
        z, line = _standard(terms, str(length))
        return [line, f"({sd} * {z}).cumsum()"]
    order, name = 1 if is_walk else int(terms.argument("order")), terms.new_name("start")
    (z, line), start = _standard(terms, f"{length - order},"), terms.identifier(name)
    prior = f"{terms.argument('start_mean')}, {terms.argument('start_sd')}, shape={order}"
    lines = [f"{start} = pm.Normal({literal(name)}, {prior})", line]
    if is_walk:
        return [*lines, f"pm.math.concatenate([{start}, {terms.shifted(f'{sd} * {z}')}]).cumsum()"]
    rho, later = (terms.identifier(terms.new_name(suffix)) for suffix in ("rho", "later"))
    constant, slopes = (f"{rho}[0] + ", "[1:]") if int(terms.argument("constant")) else ("", "")
    return [
        "import pytensor",
        *lines,
        f"{rho} = pytensor.tensor.as_tensor({terms.argument('rho')}).ravel()",
        f"{later}, _ = pytensor.scan(",
        "    lambda shock, past, rho: pm.math.concatenate([past[1:], [shock + past[::-1] @ rho]]),",
        f"    sequences={constant}{sd} * {z}, outputs_info={start}, non_sequences={rho}{slopes},",
        ")",
        f"pm.math.concatenate([{start}, {later}[:, -1]])",
    ]
