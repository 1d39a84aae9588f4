"""The options of a sampler, as each library spells them."""

from importlib.metadata import version

from arviz_nksd.adapters.traces.run import Run

OPTIONS = ("draws", "target_accept", "max_depth", "mass")
SPELLINGS = {
    "PyMC": ("draws=$", "target_accept=$", 'nuts={"max_treedepth": $}', 'init="jitter+adapt_full"'),
    "NumPyro": ("num_samples=$", "target_accept_prob=$", "max_tree_depth=$", "dense_mass=True"),
    "PyStan": ("num_samples=$", "delta=$", "max_depth=$"),
    "CmdStan": ("iter_sampling=$", "adapt_delta=$", "max_treedepth=$", 'metric="dense_e"'),
}
"""Each library's `OPTIONS`, with a dollar sign for the value. Bambi takes those of PyMC."""
PASSED_ON = {
    "nutpie": {"max_depth": '"maxdepth": $', "mass": '"adaptation": "low_rank"'},
    "numpyro": {"max_depth": '"max_tree_depth": $', "mass": '"dense_mass": True'},
    "blackjax": {"max_depth": '"max_num_doublings": $', "mass": '"is_mass_matrix_diagonal": False'},
}
"""The options that PyMC does not translate for the other samplers that it can call."""


def option(run: Run, name: str, value: float | None = None) -> str | None:
    """Spell an option for the library and the sampler of a run; None if it has no known library."""
    if (library := "PyMC" if run.library == "Bambi" else run.library) is None:
        return None
    text = SPELLINGS[library][OPTIONS.index(name)]
    if library == "PyMC" and (entry := PASSED_ON.get(run.sampler or "", {}).get(name)):
        if _is_pymc_5() and run.sampler != "nutpie":
            entry = f'"nuts_kwargs": {{{entry}}}'
        elif _is_pymc_5() and name == "mass":  # The nutpie of its time has no other spelling.
            entry = '"low_rank_modified_mass_matrix": True'
        text = _passed_on(entry)
    return text.replace("$", str(value))


def storing_unconstrained(sampler: str | None) -> str:
    """Spell the option with which ``pm.sample`` keeps the unconstrained values."""
    if sampler in ("numpyro", "blackjax"):
        return _passed_on('"keep_untransformed": True')
    if sampler == "nutpie" and _is_pymc_5():
        return _passed_on('"store_unconstrained": True')
    return 'idata_kwargs={"include_transformed": True}'


def _passed_on(entry: str) -> str:
    return f"{'nuts_sampler_kwargs' if _is_pymc_5() else 'nuts'}={{{entry}}}"


def _is_pymc_5() -> bool:
    return version("pymc").startswith("5.")
