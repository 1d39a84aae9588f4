"""The posteriors of posteriordb whose own Stan programs the study of outside models runs.

They were chosen before any was checked. Each has its own program and under 100 kB of data, and is
expected to sample within seconds. Of a family of similar programs there are at most three, and of a
centred and a non-centred form only the first.
"""

POSTERIORS = {
    "regression": (
        "earnings-earn_height",
        "kidiq-kidscore_interaction",
        "kilpisjarvi_mod-kilpisjarvi",
        "mesquite-mesquite",
        "mesquite-logmesquite",
        "nes2000-nes",
        "sblrc-blr",
        "sesame_data-sesame_one_pred_a",
    ),
    "generalised linear": (
        "GLM_Binomial_data-GLM_Binomial_model",
        "GLM_Poisson_Data-GLM_Poisson_model",
        "nes_logit_data-nes_logit_model",
        "wells_data-wells_dist",
        "dogs-dogs",
        "dogs-dogs_log",
        "Rate_2_data-Rate_2_model",
    ),
    "hierarchical": (
        "eight_schools-eight_schools_centered",
        "GLMM_Poisson_data-GLMM_Poisson_model",
        "pilots-pilots",
        "radon_mn-radon_partially_pooled_centered",
        "radon_mn-radon_hierarchical_intercept_centered",
        "radon_mn-radon_variable_intercept_slope_centered",
        "rats_data-rats_model",
        "seeds_data-seeds_model",
        "seeds_data-seeds_centered_model",
        "surgical_data-surgical_model",
    ),
    "nonlinear": (
        "dugongs_data-dugongs_model",
        "dogs-dogs_hierarchical",
        "loss_curves-losscurve_sislob",
        "hudson_lynx_hare-lotka_volterra",
    ),
    "time series": ("arK-arK", "arma-arma11", "garch-garch11"),
    "Gaussian process": ("gp_pois_regr-gp_regr", "gp_pois_regr-gp_pois_regr"),
    "mixture": (
        "low_dim_gauss_mix-low_dim_gauss_mix",
        "low_dim_gauss_mix_collapse-low_dim_gauss_mix_collapse",
        "normal_2-normal_mixture",
        "Survey_data-Survey_model",
    ),
    "hidden Markov": ("hmm_example-hmm_example", "bball_drive_event_0-hmm_drive_0"),
    "item response": ("irt_2pl-irt_2pl", "bones_data-bones_model"),
    "capture and recapture": ("M0_data-M0_model", "Mb_data-Mb_model", "Mh_data-Mh_model"),
}
"""posteriordb names each posterior DATA-PROGRAM."""
