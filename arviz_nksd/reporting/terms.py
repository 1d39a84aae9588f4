"""The pieces of a change of form as code, in which the user's names stay text."""

import keyword
import re
import unicodedata
from collections.abc import Container

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Centre, ChangeOfForm, Term
from arviz_nksd.causes.phrases import in_full, printable

RESERVED: dict[str | None, tuple[str, ...]] = {
    "PyMC": (*keyword.kwlist, "__debug__", "model", "np", "pm"),
    "NumPyro": (*keyword.kwlist, "__debug__", "dist", "jnp", "model", "np", "numpyro"),
}
"""A line must not assign to these names, or take one for a variable of the model."""


def literal(value: object) -> str:
    """Write a name, a number, or a tuple of those; one alone stands for its tuple."""
    if isinstance(value, tuple):
        return literal(value[0]) if len(value) == 1 else f"({', '.join(map(literal, value))})"
    text = printable(re.sub(r'(["\\])', r"\\\1", str(value)))
    return f'"{text}"' if isinstance(value, str) else text


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


class Terms:
    """A change of form in a run's library.

    An argument that has no name in the model gets a placeholder, such as `sd` or `mean`.
    """

    def __init__(self, change: ChangeOfForm, run: Run) -> None:
        self.change = change
        self.run = run
        self.name = change.subjects[0]
        self.centres = isinstance(change, Centre)
        self.is_by_dims = self.name in change.from_pymc_dims
        self._is_stan = run.library in ("PyStan", "CmdStan")
        self._known = {self.short(name) for name in change.known_names}
        self._identifiers: dict[str, str] = {}
        self._arguments = {"mean": change.mean, "sd": change.sd, **change.arguments}
        unnamed = [argument for argument, term in self._arguments.items() if term == Term()]
        # An LKJ variable that is called chol is packed, and its users' chol is the matrix.
        self._placeholders = {name: _unused(name, self._known - {"chol"}) for name in unnamed}
        self._reserved = {*RESERVED.get(run.library, ()), *self._placeholders.values()}
        self.mean = self.argument("mean") if change.mean else None

    def argument(self, name: str) -> str:
        """Write an argument of the prior, or its placeholder."""
        return self._element(self._arguments[name] or Term()) or self._placeholders[name]

    def filled(self, template: str, **others: str) -> str:
        """Put the prior's further arguments, and some `others`, into the braces of some code."""
        arguments = {name: self.argument(name) for name in self.change.arguments}
        return template.format(**arguments, **others)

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
        name = self._element(self.change.sd)
        power = self.change.sd.power
        if name is None:
            return self._placeholders["sd"]
        if self.change.sd.is_log:
            return f"{exp}({name})" if power == 1 else f"{exp}({power:g} * {name})"
        if power == 1:
            return name
        return f"pow({name}, {power:g})" if self._is_stan else f"{name} ** {power:g}"

    def _element(self, term: Term) -> str | None:
        """Refer to a variable. One that the user cannot have bound to its name is looked up."""
        if term.formula:
            template, *names = term.formula
            return template.format(*(self._element(Term(name)) for name in names))
        if term.name is None:
            return None
        code = self.identifier(term.name)
        if self.run.library == "PyMC" and code != self.short(term.name):
            code = f"pm.modelcontext(None)[{literal(term.name)}]"
        if term.name in self.change.from_pymc_dims and not self.is_by_dims:
            code += ".values"
        first_index = 1 if self._is_stan else 0
        index = [str(first_index + position) for position in term.position]
        if term.new_axes and not self.is_by_dims:
            index += ["...", *["None"] * term.new_axes]
        return code + (f"[{', '.join(index)}]" if index else "")

    def shifted(self, deviation: str) -> str:
        """Add the mean."""
        return deviation if self.mean is None else f"{self.mean} + {deviation}"

    def undone(self, centred: str, exp: str) -> str:
        """Write the variable as it is sampled now, from its centred form."""
        deviation = centred if self.mean is None else f"{centred} - {self.mean}"
        if self.change.was_scaled:
            return deviation
        if self.mean is not None:
            deviation = f"({deviation})"
        return f"{deviation} / {self.sd(exp)}"

    def comment(self, mark: str, replaced: str, present: str = "its present") -> str:
        """Say which lines to replace, and what any placeholder means."""
        text = f"{mark} In place of {printable(replaced)}"
        if "sd" in self._placeholders and not self.change.was_scaled:
            return f"{text}, where {self._placeholders['sd']} is the factor that multiplies it:"
        named = [
            argument if argument == placeholder else f"{argument} as {placeholder}"
            for argument, placeholder in self._placeholders.items()
        ]
        return f"{text}, with {present} {in_full(named)}:" if named else f"{text}:"
