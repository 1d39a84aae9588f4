"""How the study of outside models reads a next step, and counts what came of it."""

import pytest

from benchmarks.calibration.outside.outcomes import Checked, Run, misleads, outcome
from benchmarks.calibration.outside.steps import REWRITING, Step, read_step, with_lines

FUNNEL = Checked("fail", cause="funnel", variables=["a", "sd"])
PROGRAM = """data {
}
parameters {
  vector[8] a; // The effects.
  real<lower=0> sd;
}
model {
  a ~ normal(0, sd);
}
"""


@pytest.mark.parametrize(
    ("second", "expected", "is_misleading"),
    [
        (Checked("pass"), "passes", False),
        (Checked("fail", cause="ridge"), "moves on", False),
        (Checked("fail", cause="funnel", variables=["b"]), "moves on", False),
        (Checked("fail", cause="funnel", variables=["sd"]), "same cause", True),
        (Checked("fail", cause="too short"), "untrue cause", True),
        (Checked("fail", cause="divergences"), "generic cause", True),
        (Checked("capped"), "capped", True),
        (Checked("no edit"), "no edit", True),
    ],
)
def test_a_step_helps_only_by_a_pass_or_another_true_cause(second, expected, is_misleading):
    run = Run("model", "stan", FUNNEL, second=second)
    true_causes = ("funnel", "ridge", "divergences")
    assert (outcome(run, true_causes), misleads(run, true_causes)) == (expected, is_misleading)


def test_a_refusal_is_a_failing_run_and_a_capped_first_fit_is_none():
    refused = Run("model", "bambi", Checked("refusal"))
    assert (refused.is_failing, outcome(refused, ()), misleads(refused, ())) == (
        True,
        "refusal",
        False,
    )
    assert not Run("model", "bambi", Checked("capped")).is_failing


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("Take smaller steps, with target_accept=0.99.", Step({"target_accept": "0.99"})),
        ("Draw.\nidata = model.fit(X, y, draws=2800)  # A guess.", Step({"draws": "2800"})),
        (f"Rewrite it.\n# Sample this:\n{REWRITING}", Step(python=REWRITING)),
        (
            "Rewrite it.\nwith az_nksd.until_accepted():\n    idata = model.fit(data=data)",
            Step(is_looped=True),
        ),
        ("Sample for longer.", Step({"draws": "4000"})),
        ("Identify a and b.", None),
    ],
)
def test_a_step_is_taken_as_printed(printed, expected):
    assert read_step(printed, "a cause", is_stan=False, has_edit=False) == expected


def test_a_printed_declaration_follows_those_that_it_names():
    printed = "// In place of the declaration of a:\nvector<multiplier=sd>[8] a;"
    expected = "parameters {\n  real<lower=0> sd;\n  vector<multiplier=sd>[8] a;\n}\nmodel {\n  a ~"
    assert expected in with_lines(PROGRAM, printed)
