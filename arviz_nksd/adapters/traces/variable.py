"""A free variable's names and shape."""

from typing import NamedTuple

from arviz_nksd.adapters.traces.layout import Layout


class Variable(NamedTuple):
    """A free variable."""

    name: str
    value_name: str
    """Its name in unconstrained space: ``sigma_log__`` for ``sigma``."""
    layout: Layout
    """In unconstrained space."""
