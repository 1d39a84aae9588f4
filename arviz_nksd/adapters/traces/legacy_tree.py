"""A DataTree that ArviZ 0.x accepts.

Those versions know no DataTree. They ask whether a trace is an InferenceData, call ``groups()``,
and expect its posterior to be a Dataset. The tree here answers all three, and is still a DataTree.
"""

from importlib.metadata import version
from typing import Any

import xarray as xr


def tree_type() -> type[xr.DataTree]:
    """Give the kind of DataTree that the installed ArviZ can work with."""
    if not version("arviz").startswith("0."):
        return xr.DataTree
    import arviz as az

    az.InferenceData.register(LegacyTree)
    return LegacyTree


class _Paths(tuple[str, ...]):
    """What ``DataTree.groups`` is. Called, it gives what ``InferenceData.groups`` does."""

    def __call__(self) -> list[str]:
        return [path.removeprefix("/") for path in self if path != "/"]


class _Posterior(xr.Dataset):
    """A node's variables as a Dataset. Assignments, and what only a tree has, go to the node."""

    __slots__ = ("_node",)

    @classmethod
    def of(cls, node: xr.DataTree) -> "_Posterior":
        data = node.to_dataset()
        view = cls(data.data_vars, data.coords)
        view._node = node
        view._attrs = node.attrs
        return view

    def to_dataset(self, inherit: bool = True) -> xr.Dataset:
        return xr.Dataset(self.data_vars, self.coords, self.attrs)

    def __getattr__(self, name: str) -> Any:
        # A Dataset that is computed from this one has the same type, but no node.
        if not name.startswith("_") and hasattr(xr.DataTree, name) and hasattr(self, "_node"):
            return getattr(self._node, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("ds", "dataset", "attrs") and hasattr(self, "_node"):
            setattr(self._node, name, value)
        else:
            super().__setattr__(name, value)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if hasattr(self, "_node"):
            self._node.dataset = self.to_dataset()

    def __delitem__(self, key: Any) -> None:
        super().__delitem__(key)
        if hasattr(self, "_node"):
            self._node.dataset = self.to_dataset()


class LegacyTree(xr.DataTree):
    """A DataTree whose posterior is also a Dataset."""

    __slots__ = ()

    @property
    def groups(self) -> _Paths:
        """The paths of all nodes."""
        return _Paths(super().groups)

    @property
    def posterior(self) -> Any:
        """The draws."""
        if "posterior" not in self.children:
            raise AttributeError("posterior")
        return _Posterior.of(self.children["posterior"])

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key == "posterior" and key in self.children:
            return self.posterior
        return super().__getitem__(key)
