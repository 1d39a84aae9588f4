"""Sentences about posterior estimates."""

from collections.abc import Callable

from arviz_nksd.reporting.findings import POOLED


def _no_gain(verdict: str, row: str) -> str:
    problem = {"fail": "are not to be trusted", "inconclusive": "could not be judged"}[verdict]
    draws = "these draws" if row == POOLED else f"the draws of {row}"
    return (
        f"{verdict.upper()}: {draws} {problem}. The means and sds are the plain ones, with no "
        "gain, and may be off by much more than their Monte Carlo errors"
    )


REMARKS: dict[str, Callable[..., str]] = {
    "no gain": _no_gain,
    "too many parameters": lambda parameters, limit: (
        f"These are plain means and sds: the model has {parameters} parameters, and the scores of "
        f"at most {limit} can be fitted to these draws"
    ),
}
