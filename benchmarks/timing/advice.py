"""The time of `advise`, against that of ``pm.sample``."""

import pymc as pm

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.mixed_models import mixed
from benchmarks.timing.clock import seconds, show


def time_beside_sampling() -> list[str]:
    """Time a first and a second call, on a simulated model with five crossed effects."""
    rng = next(study.generators("advice time", 1))
    sizes, sds = (500, 300, 150, 40, 10), (0.2, 1, 0.3, 2, 1)
    groups = [rng.integers(size, size=10_000) for size in sizes]
    parts = (rng.normal(0, sd, size)[own] for size, sd, own in zip(sizes, sds, groups, strict=True))
    model, traces = mixed(rng.normal(sum(parts)), groups=groups), []
    options = {"chains": 4, "cores": 2, "progressbar": False, "random_seed": rng}
    sampling = seconds(lambda: traces.append(pm.sample(model=model, **options)))
    calls = [seconds(lambda: print(az_nksd.advise(traces[0], model))) for _ in "12"]
    return [show(sampling), *(f"{call / sampling:.3f}" for call in calls)]


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    header = ["`pm.sample`", "first `advise` / that", "second / that"]
    study.publish("advice time", header, [time_beside_sampling()], write)
