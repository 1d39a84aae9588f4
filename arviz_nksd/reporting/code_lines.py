"""What to type for a change, in the library that the model was written in.

Each text is code that can be pasted as it is, with any explanation in comments. For a model of no
known library it is a sentence.
"""

from collections.abc import Callable
from textwrap import indent

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Change, ChangeOfForm, Reparametrize, StartInMode, SumOut
from arviz_nksd.causes.faults import Relabel
from arviz_nksd.causes.phrases import printable
from arviz_nksd.reporting.joint_priors import other_form
from arviz_nksd.reporting.marketing_priors import changed_prior
from arviz_nksd.reporting.sampler_calls import sampler_call, start_in_mode_call
from arviz_nksd.reporting.terms import Terms, literal

OFFER = "Or sample az_nksd.reparametrize(idata, model), which finds a form for each element."
REWRITE = (
    "# Sample this PyMC model, and give it to check() with its draws:\n"
    "better = az_nksd.reparametrize(idata, model)"
)


def how(change: Change, run: Run) -> str:
    """Say what to type; empty if the change's own words are all that there is to say."""
    if run.marketing and isinstance(change, ChangeOfForm | Reparametrize | Relabel):
        return "\n".join(_marketing(change, run))
    if isinstance(change, SumOut):
        return "\n".join(_summed_out(Terms(change, run), change))
    if isinstance(change, ChangeOfForm):
        is_independent = change.family == "normal" or change.standard
        recentre = RECENTRE.get(run.library, _in_words) if is_independent else other_form
        return "\n".join(recentre(Terms(change, run)))
    if isinstance(change, Relabel) and change.start and run.library == "PyMC":
        return (
            f"# Add these arguments to the line that defines {printable(change.subjects[0])}:\n"
            f"transform=pm.distributions.transforms.ordered, initval={list(change.start)}"
        )
    if isinstance(change, Reparametrize):
        return REWRITE
    if isinstance(change, StartInMode):
        return start_in_mode_call(change, run)
    return sampler_call(run, change.options) if change.options and run.library else ""


def _pymc(terms: Terms) -> list[str]:
    change = terms.change
    module = "pm.dims" if terms.is_by_dims else "pm"
    name = terms.short(terms.name)
    sd = terms.sd(f"{module}.math.exp")
    dims = f", dims={literal(change.dims)}" if change.dims else ""
    size = dims
    if change.needs_shape:
        size += f", shape={literal(change.shape)}"
    if change.zero_sum_axes and change.dims and terms.is_by_dims:
        size += f", core_dims={literal(change.dims[-change.zero_sum_axes :])}"
    elif change.zero_sum_axes > 1:
        size += f", n_zerosum_axes={change.zero_sum_axes}"
    family = f"{module}.{'ZeroSumNormal' if change.zero_sum_axes else 'Normal'}"
    if not terms.centres:
        offset = literal(terms.new_name("offset"))
        standard = f"{family}({offset}{size})"
        if change.standard:
            standard = f"{module}.{terms.filled(change.standard, name=offset, size=size)}"
        value = terms.shifted(f"{sd} * {standard}")
        if change.link:
            value = f"{module}.math.{change.link}({value})"
        line = f"{module}.Deterministic({literal(name)}, {value}{dims})"
        comment = terms.comment("#", f"the line that defines {name}")
        return [comment, f"{terms.identifier(terms.name)} = {line}"]
    arguments = sd if change.zero_sum_axes else f"{terms.mean or 0}, {sd}"
    return _centred_in_python(terms, family, arguments + size, exp=f"{module}.math.exp")


def _summed_out(terms: Terms, change: SumOut) -> list[str]:
    """Give the counts the distribution that is left of them without the effect."""
    counts = terms.short(change.counts)
    dims = f", dims={literal(change.dims)}" if change.dims else ""
    call = f"pm.{change.distribution}({literal(counts)}, {terms.filled(change.template)}{dims})"
    replaced = f"the lines that define {terms.short(terms.name)} and {counts}"
    return [terms.comment("#", replaced, present="their present values of"), call]


def _centred_in_python(terms: Terms, function: str, arguments: str, exp: str) -> list[str]:
    """Define the centred variable, and keep the present one if the model still needs it."""
    name = terms.short(terms.name)
    new = terms.change.built or terms.new_name("centred")
    line = f"{terms.identifier(new)} = {function}({literal(terms.short(new))}, {arguments})"
    if terms.change.built:
        return [terms.comment("#", f"the lines that define {name} and {terms.short(new)}"), line]
    old = f"{terms.identifier(terms.name)} = {terms.undone(terms.identifier(new), exp)}"
    return [terms.comment("#", f"the line that defines {name}"), line, old]


def _bambi(terms: Terms) -> list[str]:
    name = terms.name.removesuffix("_offset") if terms.centres else terms.name
    version = terms.run.bambi_version
    parts = "conditional_parameters" if version >= (0, 21) else "distributional_components"
    loop = [
        "from copy import copy",
        f"for part in model.{parts}.values():",
        "    for term in part.group_specific_terms.values():",
        "        prior = term.prior = copy(term.prior)  # Terms may share one.",
        f"        if (term.alias or term.name) == {literal(name)}:",
    ]
    if terms.mean:
        loop.insert(0, "# First move its mean to a common term, or Bambi will drop it.")
    if version >= (0, 19):
        return [*loop, f"            prior.noncentered = {not terms.centres}", "model.build()"]
    return [
        "import pymc as pm",
        "def non_centred(name, sigma, dims, mu=0):  # This Bambi has one switch for all terms.",
        '    offset = pm.Normal(f"{name}_offset", dims=dims)',
        "    return pm.Deterministic(name, sigma * offset, dims=dims)",
        *loop,
        f"            prior.dist = {None if terms.centres else 'non_centred'}",
        "        elif model.noncentered:",
        "            prior.dist = non_centred",
        "model.noncentered = False",
        "model.build()",
    ]


def _marketing(change: Change, run: Run) -> list[str]:
    """Change a prior, or else let the loop rewrite the model. No line defines a variable here."""
    assert run.marketing is not None
    if isinstance(change, Relabel):
        return []
    if isinstance(change, ChangeOfForm) and (lines := changed_prior(change, run.marketing.priors)):
        return lines
    return [
        "# This changes the form inside the model's own fit, so the priors can stay as they are:",
        "with az_nksd.until_accepted():",
        indent(sampler_call(run, {}), "    "),
    ]


def _numpyro(terms: Terms) -> list[str]:
    if not terms.centres:
        config = f"{{{literal(terms.name)}: LocScaleReparam(0)}}"
        return [
            "from numpyro.infer.reparam import LocScaleReparam",
            f"model = numpyro.handlers.reparam(model, config={config})",
        ]
    if terms.change.built and terms.name == f"{terms.change.built}_decentered":
        return [
            "# In place of its entry in the config of reparam:",
            f"config[{literal(terms.change.built)}] = LocScaleReparam(1)",
        ]
    normal = f"dist.Normal({terms.mean or 0}, {terms.sd('jnp.exp')})"
    expanded = f"{normal}.expand({list(terms.change.shape)})"
    return _centred_in_python(terms, "numpyro.sample", expanded, exp="jnp.exp")


def _stan(terms: Terms) -> list[str]:
    name = terms.identifier(terms.name)
    shape = terms.change.shape
    sd = terms.sd("exp")
    if len(shape) > 1:  # Nothing tells a matrix from an array of vectors.
        return [f"// {line}" for line in _in_words(terms)]
    if not terms.centres:
        offset = "" if terms.mean is None else f"offset={terms.mean}, "
        return [
            terms.comment("//", f"the declaration of {name}, and after those that it names"),
            f"vector<{offset}multiplier={sd}>[{shape[0]}] {name};",
        ]
    vector = f"vector[{shape[0]}]"
    new = terms.identifier(terms.new_name("centred"))
    return [
        terms.comment("//", f"the declaration of {name} and its prior"),
        f"{vector} {new};  // parameters",
        f"{vector} {name} = {terms.undone(new, 'exp')};  // transformed parameters",
        f"{new} ~ normal({terms.mean or 0}, {sd});  // model",
        f"// But if {name} is declared with a multiplier, only remove that and any offset.",
    ]


def _in_words(terms: Terms) -> list[str]:
    name = printable(terms.name)
    sd = terms.sd("exp")
    if not terms.centres:
        return [f"Sample a standard normal z, and let {name} = {terms.shifted(f'{sd} * z')}."]
    value = terms.shifted(name if terms.change.was_scaled else f"{sd} * {name}")
    return [
        f"Sample {value} in place of {name}, as a normal with mean {terms.mean or 0} and sd {sd}."
    ]


RECENTRE: dict[str | None, Callable[[Terms], list[str]]] = {
    "PyMC": _pymc,
    "Bambi": _bambi,
    "NumPyro": _numpyro,
    "PyStan": _stan,
    "CmdStan": _stan,
}
