"""A free variable's names and shape."""

from typing import NamedTuple

from arviz_nksd.adapters.traces.layout import Layout

FUNCTIONS = {"log": "log", "logodds": "logit"}
"""The transforms that are known by the name of a function."""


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

        A transform that has no familiar name goes unsaid, unless a value on its scale is shown.
        """
        own = self.layout.label(self.name, element)
        transform = self.value_name.removeprefix(f"{self.name}_").removesuffix("__")
        if self.value_name != self.name and transform in FUNCTIONS:
            return f"{FUNCTIONS[transform]}({own})"
        return f"transformed {own}" if beside_value and self.value_name != self.name else own
