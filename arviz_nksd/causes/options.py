"""The options of a sampler, as each library spells them."""

from arviz_nksd.adapters.traces.run import Run

_OF_PYMC = {
    "draws": "draws={}",
    "target_accept": "target_accept={}",
    "max_depth": 'nuts={{"max_treedepth": {}}}',
}
SPELLINGS = {
    "PyMC": _OF_PYMC,
    "Bambi": _OF_PYMC,
    "NumPyro": {
        "draws": "num_samples={}",
        "target_accept": "target_accept_prob={}",
        "max_depth": "max_tree_depth={}",
    },
    "PyStan": {"draws": "num_samples={}", "target_accept": "delta={}", "max_depth": "max_depth={}"},
    "CmdStan": {
        "draws": "iter_sampling={}",
        "target_accept": "adapt_delta={}",
        "max_depth": "max_treedepth={}",
    },
}


def option(run: Run, name: str, value: float) -> str | None:
    """Spell an option for the library of a run; None if that is not known."""
    return None if run.library is None else SPELLINGS[run.library][name].format(value)
