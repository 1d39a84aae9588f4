"""The result of an optimiser is told that it is no sample."""

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from tests.helpers import tree

pytestmark = pytest.mark.usefixtures("interpreted")
NO_SAMPLE = "MAP fit.*no sample"


@pytest.mark.parametrize("shapes", [((), (3,)), ((3,), (3,)), ((2,), (3,)), ((2, 3), (2, 3))])
def test_the_dict_of_find_map(shapes):
    with pm.Model() as model:
        pm.Normal("mean", shape=shapes[0])
        pm.HalfNormal("sd", shape=shapes[1])
    point = pm.find_MAP(model=model, progressbar=False, maxeval=5)
    for function in (az_nksd.check, az_nksd.add_scores, az_nksd.reparametrize):
        with pytest.raises(az_nksd.NKSDError, match=NO_SAMPLE):
            function(point, model)


def test_a_trace_of_one_point_unless_a_sampler_made_it(rng):
    with pytest.raises(az_nksd.NKSDError, match=NO_SAMPLE):
        az_nksd.check(tree(x=np.ones((1, 1, 3))), alpha=None)
    sampled = tree(x=np.ones((1, 1, 3)))
    sampled["sample_stats"] = tree(diverging=np.zeros((1, 1), bool))["posterior"]
    assert not az_nksd.check(sampled, alpha=None).passed
    chosen = {"chain": [0], "draw": [0]}
    assert not az_nksd.check(tree(x=rng.normal(size=(2, 9))), alpha=None, coords=chosen).passed
