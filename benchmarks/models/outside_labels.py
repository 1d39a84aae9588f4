"""The true causes of the outside models that fail, and the edits that reports ask for in words.

All are model-labelled.
"""

from typing import Any

TRUE_CAUSES: dict[str, tuple[str, ...]] = {
    # Uniform priors bound coefficients that are declared without bounds.
    "dogs_log": ("hard bound",),
    # Centred effects have a scale that can be small.
    "eight_schools_centered": ("funnel",),
    "GLMM_Poisson_model": ("funnel",),
    "radon_hierarchical_intercept_centered": ("funnel",),
    "radon_variable_intercept_slope_centered": ("funnel",),
    "seeds_model": ("funnel",),
    "seeds_centered_model": ("funnel",),
    "surgical_model": ("funnel",),
    # Two centred factors each have a mean, and the data see only the sum of those.
    "pilots": ("funnel", "not identified", "ridge"),
    # The abilities are centred, and their scale trades against the discriminations.
    "irt_2pl": ("funnel", "ridge"),
    # Large counts fix the process, whose whitened values must then follow its kernel.
    "gp_pois_regr": ("wrong form",),
    # Nothing orders the components.
    "low_dim_gauss_mix_collapse": ("label switching",),
    "normal_mixture": ("label switching",),
    # The population's size trades against the mean and the spread of detection.
    "Mh_model": ("too short", "ridge"),
    # Where the sd's spline is low, the mean's coefficients have little room.
    "distributional_crash": ("funnel",),
    # The effects are non-centred, though the data fix each. A jittered slope can freeze a chain.
    "beta_gasoline": ("wrong form", "ridge", "failed warm-up", "unscaled predictor"),
    "crossed_penicillin": ("wrong form", "ridge"),
    # The intercepts and the slopes on uncentred age can each take up the children's differences.
    "slopes_orthodont": ("funnel", "wrong form", "ridge"),
    # The intercept trades against the height and the rate of the saturation curve.
    "mmm_insurance": ("too short", "ridge"),
    # The data fix the first weights of the process, and leave the last to their prior.
    "hsgp_crash": ("wrong form",),
    # The lower end of the support moves with the parameters.
    "extreme_floods": ("hard bound",),
}
"""The causes that are true of a model's first fit, or of its fit after a step.

The fits of the two BG/NBD models look sound, so no cause is true of them.
"""

STAN_EDITS: dict[tuple[str, str], dict[str, str]] = {
    ("dogs_log", "hard bound"): {
        r"vector\[2\] beta;": "vector<lower=[-100, 0]', upper=[0, 100]'>[2] beta;",
        r"bernoulli\(p\[i, j\]\)": "bernoulli_logit(beta' * [n_avoid[i, j], n_shock[i, j]]')",
    },
    ("pilots", "not identified"): {r"10 \* mu_b": "0"},
    ("low_dim_gauss_mix_collapse", "label switching"): {r"vector\[2\] mu;": "ordered[2] mu;"},
    ("normal_mixture", "label switching"): {r"array\[2\] real mu;": "ordered[2] mu;"},
}
"""For a model and a cause, regular expressions and what replaces each in the program."""

LIBRARY_EDITS: dict[tuple[str, str], dict[str, Any]] = {
    ("extreme_floods", "hard bound"): {"is_bounded_by_data": True},
}
"""For a model and a cause, the keywords with which the model is built again."""
