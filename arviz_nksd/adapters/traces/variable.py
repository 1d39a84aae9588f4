"""A free variable's names and shape."""

from typing import NamedTuple

from arviz_nksd.adapters.traces.layout import Layout

FUNCTIONS = {"log": "log", "logodds": "logit"}
"""The transforms that are known by the name of a function."""
MIXING = ("chain", "cholesky", "ordered", "simplex", "sumto1", "zerosum")
"""How the names start of transforms under which no value stands for one element."""


class Variable(NamedTuple):
    """A free variable."""

    name: str
    value_name: str
    """Its name in unconstrained space: ``sigma_log__`` for ``sigma``."""
    layout: Layout
    """In unconstrained space."""

    def label(self, element: int) -> str:
        """Label an unconstrained element as PyMC does: ``sigma_log__[0]``."""
        return self.layout.label(self.value_name, element)

    def spoken(self, element: int, beside_value: bool = False) -> str:
        """Name an unconstrained element in the model's own terms: ``log(sigma[0])``.

        A transform that has no familiar name goes unsaid, unless a value on its scale is shown,
        or the name would blame an element that may well be right.
        """
        own = self.layout.label(self.name, element)
        transform = self.value_name.removeprefix(f"{self.name}_").removesuffix("__")
        if self.value_name != self.name and transform in FUNCTIONS:
            return f"{FUNCTIONS[transform]}({own})"
        reshaped = any(str(dim).startswith(self.value_name) for dim in self.layout.dims)
        said = beside_value or reshaped or transform.startswith(MIXING)
        return f"transformed {own}" if said and self.value_name != self.name else own
