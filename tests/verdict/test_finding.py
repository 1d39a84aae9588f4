"""The typed ways to read a finding's facts."""

from arviz_nksd import causes


def test_a_stall_gives_its_chain_and_its_draws():
    stall = causes.geometry.stalled("chain[1]", 10, 59, 50, 500, ["a", "b"], True, {}, {})
    assert (stall.chain, stall.count, stall.stretch) == ("chain[1]", 50, (10, 59))
    assert (stall.parameter, stall.parameters) == (None, ("a", "b"))


def test_a_mismatch_gives_its_figures():
    wrong = causes.mismatch.mismatch("parameter", parameter="a", mean_error=0.5, sd_ratio=2.0)
    assert (wrong.fault, wrong.parameters, wrong.mean_error, wrong.sd_ratio) == (
        "parameter",
        ("a",),
        0.5,
        2,
    )
    pair = wrong.with_facts(fault="correlation", parameters=["b", "c"], in_posterior=0.9)
    assert (pair.fault, pair.parameters) == ("correlation", ("b", "c"))
    assert pair.posterior_correlation == 0.9


def test_facts_that_a_cause_lacks_are_empty():
    bare = causes.chains.stein_thinned()
    assert {bare.chain, bare.count, bare.stretch, bare.way, bare.mode, bare.side} == {None}
    assert (bare.parameters, bare.mean_error, bare.sd_ratio) == ((), 0, 1)
