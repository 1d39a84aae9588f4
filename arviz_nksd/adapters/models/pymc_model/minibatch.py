"""A minibatch gradient is random, so the test uses the model on its full data."""

import pymc as pm
from pymc.data import MinibatchOp
from pymc.model.transform.basic import remove_minibatched_nodes
from pytensor.compile import SharedVariable

from arviz_nksd.adapters.models.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.versions import ancestors


def on_full_data(model: pm.Model) -> pm.Model:
    """Give `model`, or if it uses minibatches, a copy that does not and has the same data."""
    full = cached(model, "full data", lambda: _without_minibatches(model))
    if full is None:
        return model
    with pytensor_lock:
        for name, variable in model.named_vars.items():
            if isinstance(variable, SharedVariable):
                full[name].set_value(variable.get_value(borrow=True), borrow=True)
    return full


def _without_minibatches(model: pm.Model) -> pm.Model | None:
    graphs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    if not any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in ancestors(graphs)):
        return None
    # PyMC refuses to copy a model that has initial values, which the density does not need.
    stand_in = object.__new__(type(model))
    observed = list(dict.fromkeys(model.observed_RVs))
    vars(stand_in).update(vars(model), rvs_to_initial_values={}, observed_RVs=observed)
    return remove_minibatched_nodes(stand_in)
