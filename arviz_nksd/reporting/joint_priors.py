"""The other form of an effect whose elements are not independent normals, as code."""

from arviz_nksd.causes.phrases import printable
from arviz_nksd.reporting.terms import Terms, literal

IN_WORDS = {
    "HSGP": "Give the Gaussian process of {name} its {form} parametrisation.",
    "multivariate normal": "Sample {name} {form}, where an effect is mean + chol @ z.",
    "random walk": "Sample the steps of {name} over their sd, and sum them.",
    "autoregression": "Sample the innovations of {name} over their sd, and build the series.",
}
ANY_FAMILY = (
    "Sample {name} {form}, where an effect is its location plus its scale times a standard one."
)
AXES = {"multivariate normal": (1, 2), "random walk": (1,), "autoregression": (1,)}
"""The numbers of axes for which there is code."""
FOR_A_LATENT_GP = "# But if pm.gp.Latent defines it, only give its prior() reparameterize=True."


def other_form(terms: Terms) -> list[str]:
    """Give the lines, or a comment where the library or the shape has none."""
    change = terms.change
    library = terms.run.library
    if change.family == "HSGP" and library == "PyMC":
        form = "centered" if terms.centres else "noncentered"
        return ["# Give pm.gp.HSGP this argument:", f'parametrization="{form}"']
    if change.family == "HSGP" and library == "Bambi":
        return ["# Give hsgp this argument in the formula:", f"centered={terms.centres}"]
    if change.family == "latent GP":
        process = printable(terms.short(terms.name).removesuffix("_rotated_"))
        return [
            f"# Give this argument to the prior() that defines {process}:",
            "reparameterize=False",
        ]
    has_code = len(change.shape) in AXES.get(change.family, ())
    if library == "Bambi" or terms.is_by_dims or not has_code:
        form = "centred" if terms.centres else "non-centred"
        sentence = IN_WORDS.get(change.family, ANY_FAMILY)
        return ["# " + sentence.format(name=printable(terms.name), form=form)]
    if terms.centres:
        return _centred_rows(terms)

    *lines, value = _correlated(terms) if change.family == "multivariate normal" else _series(terms)
    keep = "pm.Deterministic" if library == "PyMC" else "numpyro.deterministic"
    name = terms.short(terms.name)
    dims = f", dims={literal(change.dims)}" if change.dims else ""
    line = f"{terms.identifier(terms.name)} = {keep}({literal(name)}, {value}{dims})"
    code = [terms.comment("#", f"the line that defines {name}"), *lines, line]
    is_one_vector = change.family == "multivariate normal" and len(change.shape) == 1
    return [*code, FOR_A_LATENT_GP] if is_one_vector and library == "PyMC" else code


def _centred_rows(terms: Terms) -> list[str]:
    """Give the lines that sample correlated effects themselves."""
    shape = terms.change.shape
    new = terms.new_name("centred")
    chol = terms.argument("chol")
    if terms.run.library == "NumPyro":
        prior = f"dist.MultivariateNormal({terms.mean}, scale_tril={chol}).expand([{shape[0]}])"
        call = f"numpyro.sample({literal(new)}, {prior})"
    else:
        call = f"pm.MvNormal({literal(new)}, {terms.mean}, chol={chol}, shape={shape})"
    replaced = f"{terms.short(terms.name)} and the effects made of it, a row for each group"
    return [terms.comment("#", replaced), f"{terms.identifier(new)} = {call}"]


def _standard(terms: Terms, shape: str) -> tuple[str, str]:
    """Give the identifier of a new standard normal variable, and the line that defines it."""
    name = terms.new_name("offset")
    call = f"pm.Normal({literal(name)}, shape=({shape}))"
    if terms.run.library == "NumPyro":
        call = f"numpyro.sample({literal(name)}, dist.Normal().expand([{shape}]).to_event(1))"
    return terms.identifier(name), f"{terms.identifier(name)} = {call}"


def _correlated(terms: Terms) -> list[str]:
    """Give the line for the standard normals behind correlated effects, and then their value."""
    z, line = _standard(terms, str(terms.change.shape).strip("()"))
    return [line, terms.shifted(f"{z} @ {terms.argument('chol')}.T")]


def _series(terms: Terms) -> list[str]:
    """Give the lines for a walk or an autoregression, and then its value."""
    [length] = terms.change.shape
    sd = terms.sd("")
    is_walk = terms.change.family == "random walk"
    if terms.run.library == "NumPyro":
        z, line = _standard(terms, str(length))
        return [line, f"({sd} * {z}).cumsum()"]
    order = 1 if is_walk else int(terms.argument("order"))
    name = terms.new_name("start")
    z, line = _standard(terms, f"{length - order},")
    start = terms.identifier(name)
    prior = f"{terms.argument('start_mean')}, {terms.argument('start_sd')}, shape={order}"
    lines = [f"{start} = pm.Normal({literal(name)}, {prior})", line]
    if is_walk:
        return [*lines, f"pm.math.concatenate([{start}, {terms.shifted(f'{sd} * {z}')}]).cumsum()"]
    rho = terms.identifier(terms.new_name("rho"))
    later = terms.identifier(terms.new_name("later"))
    has_constant = int(terms.argument("constant"))
    constant = f"{rho}[0] + " if has_constant else ""
    slopes = "[1:]" if has_constant else ""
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
