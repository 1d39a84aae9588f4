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

    def spoken(self, element: int) -> str:
        """Name an unconstrained element in the model's own terms: ``log(sigma[0])``."""
        own = self.layout.label(self.name, element)
        if self.value_name == self.name:
            return own
        transform = self.value_name.removeprefix(f"{self.name}_").removesuffix("__")
        return f"{FUNCTIONS[transform]}({own})" if transform in FUNCTIONS else f"transformed {own}"
