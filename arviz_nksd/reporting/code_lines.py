"""What to type for a change, in the library that the model was written in.

Each text is code that can be pasted as it is, with any explanation in comments. For a model of no
known library it is a sentence.
"""

import json
import re
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Centre, Change, ChangeOfForm, Term
from arviz_nksd.causes.options import option

STAN = ("PyStan", "CmdStan")
SAMPLE = {
    "PyMC": "idata = pm.sample({})",
    "Bambi": "idata = model.fit({})",
    "NumPyro": "kernel = NUTS(model, {})",
    "PyStan": "fit = posterior.sample({})",
    "CmdStan": "fit = model.sample(data, {})",
}


def how(change: Change, run: Run) -> str:
    """Say what to type."""
    if isinstance(change, ChangeOfForm):
        write = RECENTRE.get(run.library, _in_words)
        return "\n".join(write(_Terms(change, is_stan=run.library in STAN)))
    return (
        _dense_mass(run) if "mass" in change.options else _more_draws(change.options["draws"], run)
    )


def _more_draws(draws: int, run: Run) -> str:
    if (library := run.library) is None:
        return f"Take {draws} draws in each chain."
    if library == "NumPyro":
        return f"mcmc = MCMC(kernel, num_warmup=1000, num_samples={draws}, num_chains=4)"
    return SAMPLE[library].format(option(run, "draws", draws))


def _dense_mass(run: Run) -> str:
    if (library := run.library) is None:
        return "Use a dense mass matrix."
    if library == "NumPyro":
        return SAMPLE[library].format("dense_mass=True")
    if library in STAN:
        line = SAMPLE["CmdStan"].format('metric="dense_e"')
        if library == "PyStan":
            line += "  # With CmdStanPy, since PyStan has no dense metric."
        return line
    sampler = "inference_method" if library == "Bambi" else "nuts_sampler"
    if run.sampler != "nutpie":
        return SAMPLE[library].format(f'{sampler}="pymc", init="jitter+adapt_full"')
    low_rank = 'nuts={"adaptation": "low_rank"}'
    if int(version("pymc").partition(".")[0]) < 6:
        low_rank = 'nuts_sampler_kwargs={"low_rank_modified_mass_matrix": True}'
    return SAMPLE[library].format(f'{sampler}="nutpie", {low_rank}')


class _Terms:
    """The pieces of a change of form, as code. `sd` and `mean` stand in for what has no name."""

    def __init__(self, change: ChangeOfForm, is_stan: bool) -> None:
        self.change, self._is_stan = change, is_stan
        self.name, self.centres = change.subjects[0], isinstance(change, Centre)
        self.mean = None if change.mean is None else self._element(change.mean) or "mean"
        parts = {"mean": change.mean, "sd": change.sd}
        self.unnamed = [part for part, term in parts.items() if term and term.name is None]

    def sd(self, exp: str) -> str:
        """Write the sd, given the library's name for the exponential."""
        name, power = self._element(self.change.sd), self.change.sd.power
        if name is None:
            return "sd"
        if self.change.sd.is_log:
            return f"{exp}({name})" if power == 1 else f"{exp}({power:g} * {name})"
        if power == 1:
            return name
        return f"pow({name}, {power:g})" if self._is_stan else f"{name} ** {power:g}"

    def _element(self, term: Term) -> str | None:
        index = [str(position + self._is_stan) for position in term.position]
        index += ["...", *["None"] * term.new_axes] * (term.new_axes > 0)
        return term.name and _identifier(term.name) + (f"[{', '.join(index)}]" if index else "")

    def shifted(self, deviation: str) -> str:
        """Add the mean."""
        return deviation if self.mean is None else f"{self.mean} + {deviation}"

    def undone(self, centred: str, exp: str) -> str:
        """Write the variable as it is sampled now, from its centred form."""
        deviation = centred if self.mean is None else f"{centred} - {self.mean}"
        if self.change.was_scaled:
            return deviation
        return f"{deviation if self.mean is None else f'({deviation})'} / {self.sd(exp)}"

    def comment(self, mark: str, replaced: str) -> str:
        """Say which lines to replace, and what any stand-in means."""
        text = f"{mark} In place of {replaced}"
        if self.unnamed and not self.change.was_scaled:
            return f"{text}, where sd is the factor that multiplies it:"
        return text + f", with its present {' and '.join(self.unnamed)}" * bool(self.unnamed) + ":"


def _identifier(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name.rpartition("::")[2])


def _literal(value: Any) -> str:
    """Write a name, a number, or a tuple of those; one alone stands for its tuple."""
    if not isinstance(value, tuple):
        return json.dumps(value, ensure_ascii=False)
    return _literal(value[0]) if len(value) == 1 else f"({', '.join(map(_literal, value))})"


def _pymc(terms: _Terms) -> list[str]:
    change, sd, name = terms.change, terms.sd("pm.math.exp"), terms.name.rpartition("::")[2]
    dims = f", dims={_literal(change.dims)}" if change.dims else ""
    size = dims or f", shape={_literal(change.shape)}"
    if change.zero_sum_axes > 1:
        size += f", n_zerosum_axes={change.zero_sum_axes}"
    family = "pm.ZeroSumNormal" if change.zero_sum_axes else "pm.Normal"
    if not terms.centres:
        value = terms.shifted(f"{sd} * {family}({_literal(f'{name}_offset')}{size})")
        line = f"{_identifier(name)} = pm.Deterministic({_literal(name)}, {value}{dims})"
        return [terms.comment("#", f"the line that defines {name}"), line]
    new = (terms.change.built or f"{name}_centred").rpartition("::")[2]
    arguments = sd if change.zero_sum_axes else f"{terms.mean or 0}, {sd}"
    line = f"{_identifier(new)} = {family}({_literal(new)}, {arguments}{size})"
    return _centred_in_python(terms, name, new, line, exp="pm.math.exp")


def _centred_in_python(terms: _Terms, name: str, new: str, line: str, exp: str) -> list[str]:
    """Put the `line` that defines `new` in place, and keep `name` if the model still needs it."""
    if terms.change.built:
        return [terms.comment("#", f"the lines that define {name} and {new}"), line]
    old = f"{_identifier(name)} = {terms.undone(_identifier(new), exp)}"
    return [terms.comment("#", f"the line that defines {name}"), line, old]


def _bambi(terms: _Terms) -> list[str]:
    term = _literal(terms.name.removesuffix("_offset"))
    return [
        "# Name the term as its formula does, and the component that it belongs to:",
        f"prior = model.components[model.family.likelihood.parent].terms[{term}].prior",
        f"prior.noncentered = {not terms.centres}",
        "model.build()",
    ]


def _numpyro(terms: _Terms) -> list[str]:
    if not terms.centres:
        config = f"{{{_literal(terms.name)}: LocScaleReparam(0)}}"
        return [
            "from numpyro.infer.reparam import LocScaleReparam",
            f"model = numpyro.handlers.reparam(model, config={config})",
        ]
    if terms.change.built and terms.name == f"{terms.change.built}_decentered":
        return [
            "# In place of its entry in the config of reparam:",
            f"config[{_literal(terms.change.built)}] = LocScaleReparam(1)",
        ]
    name, shape = terms.name, list(terms.change.shape)
    new = terms.change.built or f"{name}_centred"
    normal = f"dist.Normal({terms.mean or 0}, {terms.sd('jnp.exp')}).expand({shape})"
    line = f"{_identifier(new)} = numpyro.sample({_literal(new)}, {normal})"
    return _centred_in_python(terms, name, new, line, exp="jnp.exp")


def _stan(terms: _Terms) -> list[str]:
    name, shape, sd = terms.name, terms.change.shape, terms.sd("exp")
    if len(shape) > 1:  # Nothing tells a matrix from an array of vectors.
        return [f"// {line}" for line in _in_words(terms)]
    vector = f"vector[{shape[0]}]"
    if not terms.centres:
        offset = "" if terms.mean is None else f"offset={terms.mean}, "
        return [
            terms.comment("//", f"the declaration of {name}, and after those that it names"),
            f"vector<{offset}multiplier={sd}>[{shape[0]}] {name};",
        ]
    return [
        terms.comment("//", f"the declaration of {name} and its prior"),
        f"{vector} {name}_centred;  // parameters",
        f"{vector} {name} = {terms.undone(f'{name}_centred', 'exp')};  // transformed parameters",
        f"{name}_centred ~ normal({terms.mean or 0}, {sd});  // model",
        f"// But if {name} is declared with a multiplier, only remove that and any offset.",
    ]


def _in_words(terms: _Terms) -> list[str]:
    name, sd = terms.name, terms.sd("exp")
    if not terms.centres:
        return [f"Sample a standard normal z, and let {name} = {terms.shifted(f'{sd} * z')}."]
    value = terms.shifted(name if terms.change.was_scaled else f"{sd} * {name}")
    return [
        f"Sample {value} in place of {name}, as a normal with mean {terms.mean or 0} and sd {sd}."
    ]


RECENTRE: dict[str | None, Callable[[_Terms], list[str]]] = {
    "PyMC": _pymc,
    "Bambi": _bambi,
    "NumPyro": _numpyro,
    **dict.fromkeys(STAN, _stan),
}
