"""What differs between the supported versions of PyMC and PyTensor."""

import pymc as pm

try:
    from pytensor.graph.traversal import ancestors, graph_inputs
except ImportError:  # The PyTensor of PyMC 5.25.
    from pytensor.graph.basic import ancestors, graph_inputs

__all__ = ["AnyModel", "ancestors", "graph_inputs"]

AnyModel = getattr(pm.model.core, "BaseModel", pm.Model)
"""A ``FrozenModel``, where there is one, is not a ``Model``."""
