"""The pieces of a change of form as code, in which the user's names stay text."""

import keyword
import re
import unicodedata
from collections.abc import Container
from typing import Any

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Centre, ChangeOfForm, Term
from arviz_nksd.causes.phrases import in_full, printable

RESERVED: dict[str | None, tuple[str, ...]] = {
    "PyMC": (*keyword.kwlist, "__debug__", "model", "np", "pm"),
    "NumPyro": (*keyword.kwlist, "__debug__", "dist", "jnp", "model", "np", "numpyro"),
}
"""A line must not assign to these names, or take one for a variable of the model."""


def literal(value: Any) -> str:
    """Write a name, a number, or a tuple of those; one alone stands for its tuple."""
    if isinstance(value, tuple):
        return literal(value[0]) if len(value) == 1 else f"({', '.join(map(literal, value))})"
    text = printable(re.sub(r'(["\\])', r"\\\1", str(value)))
    return f'"{text}"' if isinstance(value, str) else text


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


class Terms:
    """A change of form in a run's library. `sd` and `mean` stand in for what has no name."""

    def __init__(self, change: ChangeOfForm, run: Run) -> None:
        self.change, self.run, self._is_stan = change, run, run.library in ("PyStan", "CmdStan")
        self.name, self.centres = change.subjects[0], isinstance(change, Centre)
        self.is_by_dims = self.name in change.from_pymc_dims
        self._known, self._identifiers = {*map(self.short, change.known_names)}, dict[str, str]()
        self._parts = {"mean": change.mean, "sd": change.sd, **change.arguments}
        unnamed = [part for part, term in self._parts.items() if term == Term()]
        # An LKJ variable that is called chol is packed, and its users' chol is the matrix.
        self._stand_ins = {part: _unused(part, self._known - {"chol"}) for part in unnamed}
        self._reserved = {*RESERVED.get(run.library, ()), *self._stand_ins.values()}
        self.mean = change.mean and self.argument("mean")

    def argument(self, name: str) -> str:
        """Write an argument of the prior, or the name that stands in for it."""
        return self._element(self._parts[name] or Term()) or self._stand_ins[name]

    def short(self, name: str) -> str:
        """Give a name as it is written inside its own PyMC model, which may be a nested one."""
        return name.rpartition("::")[2] if self.run.library == "PyMC" else name

    def new_name(self, suffix: str) -> str:
        """Name a variable that the model does not have yet."""
        return _unused(f"{self.short(self.name)}_{suffix}", self._known)

    def identifier(self, name: str) -> str:
        """Give a variable the closest identifier that hides no other variable, and no module."""
        letters = unicodedata.normalize("NFKC", self.short(name))  # Python reads names so.
        text = "".join(c if c.isprintable() and f"_{c}".isidentifier() else "_" for c in letters)
        taken = {*self._known - {self.short(name)}, *self._reserved, *self._identifiers.values()}
        closest = _unused(text if text.isidentifier() else f"_{text}", taken)
        return self._identifiers.setdefault(name, closest)

    def sd(self, exp: str) -> str:
        """Write the sd, given the library's name for the exponential."""
        name, power = self._element(self.change.sd), self.change.sd.power
        if name is None:
            return self._stand_ins["sd"]
        if self.change.sd.is_log:
            return f"{exp}({name})" if power == 1 else f"{exp}({power:g} * {name})"
        if power == 1:
            return name
        return f"pow({name}, {power:g})" if self._is_stan else f"{name} ** {power:g}"

    def _element(self, term: Term) -> str | None:
        """Refer to a variable. One that the user cannot have bound to its name is looked up."""
        if term.formula:
            return term.formula[0].format(*(self._element(Term(n)) for n in term.formula[1:]))
        if term.name is None:
            return None
        code = self.identifier(term.name)
        if self.run.library == "PyMC" and code != self.short(term.name):
            code = f"pm.modelcontext(None)[{literal(term.name)}]"
        if term.name in self.change.from_pymc_dims and not self.is_by_dims:
            code += ".values"
        index = [str(position + self._is_stan) for position in term.position]
        index += ["...", *["None"] * term.new_axes] * (term.new_axes > 0 and not self.is_by_dims)
        return code + (f"[{', '.join(index)}]" if index else "")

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
        text = f"{mark} In place of {printable(replaced)}"
        if "sd" in self._stand_ins and not self.change.was_scaled:
            return f"{text}, where {self._stand_ins['sd']} is the factor that multiplies it:"
        parts = [p if p == code else f"{p} as {code}" for p, code in self._stand_ins.items()]
        return text + f", with its present {in_full(parts)}" * bool(parts) + ":"
