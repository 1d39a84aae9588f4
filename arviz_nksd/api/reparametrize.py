"""A new model with the same posterior, which NUTS samples better."""

from typing import Any, Unpack

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.families import is_pymc
from arviz_nksd.adapters.models.interface import Reparametrized
from arviz_nksd.api.assessment import Assessment, assess
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.causes.chains import no_usable_chain
from arviz_nksd.cure.rewriting import account, apply_plan, plan_rewriting
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.explain.excerpt import sound_chains
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.progress import say

ONLY_PYMC = (
    "reparametrize needs a PyMC or Bambi model. For any other, and for stored scores, advise() "
    "gives the lines to type."
)


@shared_options
def reparametrize(idata: Any, model: Any = None, **options: Unpack[Options]) -> Any:
    """Give a new PyMC model with exactly the same posterior, in a form that NUTS samples better.

    Each element of an effect is standardised by what its prior and the data say together.
    That is non-centring where the data say little, centring where they say much, and better than
    either in between. Each effect also follows the intercept and the coarser effects, which removes
    the ridges of nested and crossed designs. The draws only have to show how much the data say, so
    a run that failed will do.

    It takes these effects, in ``pymc.dims`` too, if their scale or concentration is learned:

    - centred and non-centred normal effects with any scale and mean, among them horseshoes and HSGP
      coefficients, and ``ZeroSumNormal``, ``GaussianRandomWalk`` and ``AR``;
    - Student-t, Cauchy, Laplace, logistic, log-normal, logit-normal, half-normal, truncated normal,
      gamma, inverse gamma, exponential, beta and Dirichlet effects;
    - ``MvNormal`` rows of up to six columns, and one ``MvNormal`` vector or a latent Gaussian
      process of up to 200 elements.

    Beside a factor of up to five levels, the intercept is standardised too, since its own spread
    follows that factor's scale. Whatever is not such an effect, or has a form that suits it, is
    left alone, and so is a variable that `var_names` leaves out. One line on standard error says
    what was done, and why an effect was left alone, unless `progressbar` is False.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A run of the model. Chains that are broken, or whose warm-up failed, are not used.
    model : PyMC or Bambi model, optional
        The default is the enclosing ``with model:`` block. It is not changed.
    {options}

    Returns
    -------
    pymc.Model
        It has the same variables, dims and coords, with new transforms. The data are copies, so
        call ``pm.set_data`` on the new model. `check` needs the new model for the new draws. For
        Bambi it is the underlying PyMC model, whose intercept is that at the predictors' means.

        For a trace that the loop cured, it is the form in which that trace was sampled. As after
        any copying of a PyMC model, a ``pm.gp`` object still belongs to the original. A variable
        of ``pymc.dims`` that gets a new form, or that one follows, is an ordinary variable with the
        same dims in the copy.

    Raises
    ------
    NKSDError
        If the model is not PyMC's, or if the two log densities differ at the draws once the
        Jacobian is allowed for.

    References
    ----------
    Kleppe (2019), "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian hierarchical models".

    Examples
    --------
    >>> better = az_nksd.reparametrize(idata, model)  # doctest: +SKIP
    >>> az_nksd.check(pm.sample(model=better), better)  # doctest: +SKIP
    """
    if model is not None and not is_pymc(model):
        raise NKSDError(ONLY_PYMC)
    request = Request(**options)
    result = rewritten(assess(idata, model, request, Needs(None, scored=True)))
    say(account(result), request.progressbar)
    return result.model


def rewritten(assessment: Assessment) -> Reparametrized:
    """Rewrite the model of an assessment, by the plan that it has or else by a new one."""
    scored = assessment.scored
    evidence = assessment.evidence
    if scored.model is None:
        raise NKSDError(ONLY_PYMC)
    if not len(sound_chains(evidence)):
        raise no_usable_chain(evidence.faults)
    plan = assessment.plan or plan_rewriting(scored, evidence, assessment.request.streams)
    if plan is None:
        raise NKSDError(ONLY_PYMC)
    return apply_plan(scored, evidence, plan)
