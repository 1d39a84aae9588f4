"""The time of `check` with a `StanModel`, against that of sampling, on Prophet's executable."""

import logging

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.prophet_case import prophet_data, prophet_model
from benchmarks.timing.clock import seconds, show

SIZES = ((60, 2, 2), (200, 10, 6), (500, 25, 20))


def measure(rows: int, bends: int, seasons: int) -> list[str]:
    """Time a first `check` of the fit, and of its draws with the intercept moved by half an sd."""
    program, data, fits = prophet_model(), prophet_data(rows, bends, seasons), []
    options = {"seed": 1, "show_progress": False, "parallel_chains": 2}
    sampling = seconds(lambda: fits.append(program.sample(data, **options)))
    wrong = {k: v.reshape(4, 1000, *v.shape[1:]) for k, v in fits[0].stan_variables().items()}
    wrong["m"] = wrong["m"] + wrong["m"].std() / 2

    def share(trace: object) -> str:
        model = az_nksd.StanModel(program, data)
        return f"{seconds(lambda: az_nksd.check(trace, model, progressbar=False)) / sampling:.2f}"

    return [str(rows), str(3 + bends + seasons), show(sampling), share(fits[0]), share(wrong)]


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    logging.disable(logging.WARNING)
    measure(*SIZES[0])  # Loads the libraries and this package's loops.
    header = ["rows", "parameters", "sampling", "`check` / that", "with wrong draws"]
    study.publish("cmdstan", header, [measure(*size) for size in SIZES], write)
