"""The true causes of the outside models that fail, and the edits that reports ask for in words.

All are model-labelled.
"""

from typing import Any

TRUE_CAUSES: dict[str, tuple[str, ...]] = {}

STAN_EDITS: dict[tuple[str, str], dict[str, str]] = {
    ("dogs_log", "hard bound"): {
        r"vector\[2\] beta;": "vector<lower=[-100, 0]', upper=[0, 100]'>[2] beta;",
        r"bernoulli\(p\[i, j\]\)": "bernoulli_logit(beta' * [n_avoid[i, j], n_shock[i, j]]')",
    },
    ("low_dim_gauss_mix_collapse", "label switching"): {r"vector\[2\] mu;": "ordered[2] mu;"},
    ("normal_mixture", "label switching"): {r"array\[2\] real mu;": "ordered[2] mu;"},
}
"""For a model and a cause, regular expressions and what replaces each in the program."""

LIBRARY_EDITS: dict[tuple[str, str], dict[str, Any]] = {}
"""For a model and a cause, the keywords with which the model is built again."""
