"""Many short chains of BlackJAX's ChEES-HMC: what fails, against the length of the warm-up."""

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.plain_models import MODELS, chees

SUPERCHAINS, CHAINS = 16, 512
WARMUPS = {5: 30, 20: 30, 50: 30, 100: 30, 400: 150, 2000: 150}
"""With the runs of each."""
SETTINGS = [("eight schools", 1), ("eight schools", 10), ("surgical", 10)]


def measure(setting: tuple[str, int, int]) -> list[object]:
    """Give a row of the table. Each superchain starts at one draw of the prior."""
    name, draws, warmup = setting
    model, criteria = MODELS[name], []
    for run, rng in enumerate(study.generators(setting, WARMUPS[warmup])):
        starts = model.from_unit_cube(rng.random((SUPERCHAINS, len(model.sds))))
        x = chees(name, CHAINS, warmup, draws)(run, starts.repeat(CHAINS // SUPERCHAINS, axis=0))
        options = {"superchains": SUPERCHAINS, "search": 0, "progressbar": False}
        criteria.append(az_nksd.check(x, model.density, **options).criteria)
    stein, r_hat = (
        np.array([own[key]["verdict"] for own in criteria]) for key in ("stein", "r_hat")
    )
    unsure = f"{100 * np.mean(stein == 'inconclusive'):.0f}"
    return [*setting, len(stein), study.rate(stein == "fail"), unsure, study.rate(r_hat == "fail")]


if __name__ == "__main__":
    args = study.arguments(__doc__)
    settings = [(*setting, warmup) for setting in SETTINGS for warmup in WARMUPS]
    settings = [own for own in settings if own[2] <= 400 or own[0] == "surgical"]  # It is slower.
    header = ["model", "draws", "warm-up", "runs", "Stein test fails, %", "inconclusive, %"]
    rows = study.on_all_cores(measure, settings)
    study.publish("short chains", [*header, "nested R-hat fails, %"], rows, args.write)
