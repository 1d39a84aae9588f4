"""When a later round's share of draws confirms a tail that an earlier round missed."""

import pytest

from arviz_nksd.causes.faults import LongerWarmUp
from arviz_nksd.cure.missed_tails import doubt_about, missed_tails
from arviz_nksd.evidence.visits import Visits
from arviz_nksd.values import Regions
from arviz_nksd.verdict.diagnosis import Diagnosis
from tests.verdict.made import examined, finding, tail

WHOLE = Visits(value=1.0, share=0.04, share_error=0.004, mass=0.04, mass_error=0.003)
DEEPER = Visits(value=0.5, share=0.002, share_error=0.001, mass=0.02, mass_error=0.002)
NOISY = WHOLE._replace(share_error=0.02)


@pytest.mark.parametrize(
    ("parts", "as_written", "rewritten"),
    [
        ([WHOLE], None, None),
        ([], None, None),
        ([WHOLE._replace(share=0.036)], None, None),
        ([WHOLE._replace(share=0.031)], "noisy", None),
        ([WHOLE, DEEPER._replace(share=0.014)], "apart", None),
        ([WHOLE._replace(share=0.029)], "apart", None),
        ([WHOLE._replace(share=0.024)], "apart", None),
        ([WHOLE._replace(share=0.012)], "apart", "apart"),
        ([WHOLE._replace(share=0.08)], "apart", None),
        ([WHOLE, DEEPER], "apart", "apart"),
        ([NOISY], "noisy", None),
        ([WHOLE._replace(share_error=float("nan"))], "noisy", None),
    ],
)
def test_what_is_doubted(parts, as_written, rewritten):
    def doubt(is_rewritten):
        found = doubt_about(parts, is_rewritten)
        return found and ("noisy" if found[1] else "apart")

    assert (doubt(False), doubt(True)) == (as_written, rewritten)


def test_the_tails_of_a_failed_warm_up_are_disregarded():
    brief = LongerWarmUp(subjects=(), variables=(), ratios={}, tune=2000)
    diagnosis = Diagnosis(finding("fail", "unvisited tail"), changes=(brief,))
    assert missed_tails(None, examined(regions=Regions(tails=(tail(0.2),))), diagnosis) == []


def test_a_rewritten_run_is_not_doubted_for_a_share_whose_error_is_low_by_chance():
    seldom = Visits(0.05, share=0.002, share_error=0.0015, mass=0.012, mass_error=0.0026)
    assert doubt_about([seldom], is_rewritten=True) is None
    assert doubt_about([seldom], is_rewritten=False) is not None
    never = Visits(0.05, share=0, share_error=0, mass=0.03, mass_error=0.005)
    assert doubt_about([never], is_rewritten=True) is not None
