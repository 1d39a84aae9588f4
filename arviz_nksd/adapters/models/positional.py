"""What the families share whose models know their variables' shapes, but no labels."""

from collections.abc import Mapping

from arviz_nksd.adapters.traces.layout import Layout, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError

Shape = tuple[int, ...]


def trace_layout(trace: Trace, name: str, shape: Shape) -> Layout:
    """Give the trace's dimensions and labels for a variable, in the order that fits `shape`."""
    array = trace.data[name]
    plain = Layout.plain(name, shape)
    named = [dim for dim in array.dims if dim not in (*trace.sample_dims, *plain.dims)]
    arranged = arrange(array.drop_vars(named, errors="ignore"), plain, trace.sample_dims)
    labels = {dim: array.get_index(dim) for dim in named}
    return Layout.of(arranged.assign_coords(labels), trace.sample_dims)


def known_layouts(trace: Trace, shapes: Mapping[str, Shape]) -> dict[str, Layout]:
    """Lay out variables as the trace does; plainly if it lacks them, or has another shape."""
    layouts = {}
    for name, shape in shapes.items():
        try:
            layouts[name] = trace_layout(trace, name, shape)
        except (KeyError, ValueError):
            layouts[name] = Layout.plain(name, shape)
    return layouts


def lacks(trace: Trace, names: list[str], advice: str) -> NKSDError:
    """Explain that free variables are missing."""
    return NKSDError(
        f"The trace's {trace.name} lacks the model's free variable {', '.join(map(repr, names))}. "
        f"This is not the trace's model, or the variable was left out. {advice}"
    )
