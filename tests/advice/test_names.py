"""Whatever a user calls a variable or a dim, it stays text in the printed code."""

import ast
import keyword
import re
import unicodedata
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Centre, NonCentre, Term
from arviz_nksd.reporting.code_lines import how
from tests.helpers import tree

AWKWARD = [
    *("lambda", "def", "None", "__debug__", "x²", "x2", "ﬁ", "fi", "1|g", "a b", "a-b", "a_b"),
    *("pm", "model", "dist", "numpyro", "sd", "mean", "a", "a_offset", "a_centred", "lambda_"),
    *("a\nprint(1)#", "a\rb", "a\u2028b", "a\0", 'a"); b("', "a\\", "{a}", "a; b", "\x1b[2J"),
]
NAME = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_characters=":/"), min_size=1)
NAMES = st.lists(NAME, min_size=5, max_size=5, unique=True)
"""They are those of an effect, its scale, its mean, another variable and a dim."""
KINDS = st.sampled_from([NonCentre, Centre])
MEAN, SD, VALUE = 2.0, 3.0, 5.0
MANY = settings(max_examples=100)


def change(kind, names, **fields):
    name, scale, mean, _, dim = names
    made = kind(
        subjects=(name,),
        variables=(name, scale, mean),
        scales=(scale,),
        locations=(mean,),
        sd=Term(scale),
        mean=Term(mean),
        shape=(2,),
        dims=(dim,),
        zero_sum_axes=0,
        was_scaled=kind is NonCentre,
        built=None,
        known_names=frozenset(names[:4]),
    )
    return replace(made, **fields)


def lines_of(code):
    lines = code.split("\n")
    assert all(line.isprintable() for line in lines)
    return lines


def can_be_bound(name):
    is_plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
    return is_plain and not keyword.iskeyword(name) and name not in ("pm", "model", "__debug__")


@MANY
@given(KINDS, NAMES)
@example(NonCentre, ["pm", "model", "lambda", "pm_", 'a"\n'])
@example(NonCentre, ["a", "a b", "a-b", "a_offset", "g"])
@example(Centre, ["a", "ﬁ", "fi", "a_centred", "g"])
@example(Centre, ["a b", "x²", "x2", "a_b", "g"])
def test_the_lines_for_pymc_run_and_hide_nothing(kind, names):
    name, scale, mean, other, dim = names
    code = how(change(kind, names), Run("PyMC"))
    with pm.Model(coords={dim: range(2)}) as model:
        variables = {each: pm.Normal(each) for each in (scale, mean, other)}
        before = {"pm": pm, "model": model} | {
            n: v for n, v in variables.items() if can_be_bound(n)
        }
        exec(code, {}, after := dict(before))
    statements = ast.parse(code).body
    assert [type(s) for s in statements] == [ast.Assign] * (len(lines_of(code)) - 1)
    assert all(after[key] is value for key, value in before.items())

    [new] = model.free_RVs[3:]
    assert model.named_vars_to_dims[new.name] == (dim,)
    effect = after[statements[-1].targets[0].id]
    at = {variables[scale]: SD, variables[mean]: MEAN, new: np.full(2, VALUE)}
    expected = MEAN + SD * VALUE if kind is NonCentre else (VALUE - MEAN) / SD
    np.testing.assert_allclose(effect.eval(at, mode="FAST_COMPILE"), expected)
    assert kind is Centre or model.deterministics == [effect] == [model[name]]


@MANY
@given(NAMES)
@example(["dist", "numpyro", "a b", "a-b", "g"])
def test_the_lines_for_numpyro_keep_all_names_apart(names):
    code = how(change(Centre, names), Run("NumPyro"))
    first, second = ast.parse(code).body
    mean, sd = first.value.args[1].func.value.args
    sites = []
    library = {
        "numpyro": SimpleNamespace(sample=lambda site, prior: sites.append(site) or VALUE),
        "dist": SimpleNamespace(Normal=lambda mean, sd: SimpleNamespace(expand=tuple)),
    }
    exec(code, {}, after := library | {mean.id: MEAN, sd.id: SD})
    assert len(lines_of(code)) == 3
    assert len(after) == 6
    assert after[second.targets[0].id] == (VALUE - MEAN) / SD
    assert [site.rstrip("_") for site in sites] == [f"{names[0]}_centred"]
    assert sites[0] not in names[:4]


@MANY
@given(NAME, st.sampled_from([Run("NumPyro"), Run("Bambi"), Run("Bambi", bambi_version=(0, 21))]))
def test_a_name_that_is_only_quoted_changes_nothing_but_its_string(name, run):
    def parsed(name):
        code = how(change(NonCentre, [name, "s", "m", "o", "g"]), run)
        return ast.dump(ast.parse("\n".join(lines_of(code))))

    assert parsed(name) == parsed("PLAIN").replace("'PLAIN'", repr(name))


@MANY
@given(KINDS, NAMES, st.sampled_from(["PyStan", "CmdStan", None]), st.sampled_from([(2,), (2, 3)]))
def test_the_lines_for_stan_and_in_words_keep_their_structure(kind, names, library, shape):
    def structure(names):
        lines = lines_of(how(change(kind, names, shape=shape), Run(library)))
        code = [line.partition("//")[0] if library else "" for line in lines]
        return [re.sub(r"[^][ <>=,;()~/-]+", "x", line) for line in code]

    assert structure(names) == structure(["a", "s", "m", "o", "g"])


def test_stan_keeps_the_names_that_only_python_forbids():
    code = how(change(NonCentre, ["def", "lambda", "pm", "o", "g"]), Run("CmdStan"))
    assert code.endswith("\nvector<offset=pm, multiplier=lambda>[2] def;")


def test_a_stand_in_is_not_taken_for_a_variable():
    unnamed = change(NonCentre, ["a", "sd", "mean", "o", "g"], sd=Term(), mean=Term())
    comment, line = lines_of(how(unnamed, Run("PyMC")))
    assert comment.endswith("with its present mean as mean_ and sd as sd_:")
    assert "mean_ + sd_ * pm.Normal" in line


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", ["lambda", "a\nprint(1)#\u2028\x1b"])
def test_a_report_and_a_table_print_the_code_and_no_other_line(name, rng):
    def printed(name):
        with pm.Model() as model:
            pm.Normal(name, 0, pm.LogNormal("tau", 0, 2), shape=6)
        trace = tree(**{"tau": tau, name: tau[..., None] * z})
        trace["sample_stats"] = tree(diverging=tau < 0.1)["posterior"]
        return az_nksd.check(trace, model, search=0), az_nksd.advise(trace, model)

    tau, z = rng.lognormal(0, 2, (2, 200)), rng.normal(size=(2, 200, 6))
    report, table = printed(name)
    code = lines_of(table["how"][0])
    assert [type(statement) for statement in ast.parse(table["how"][0]).body] == [ast.Assign]
    assert lines_of(report.next_step)[1:] == code
    assert [line[4:] for line in lines_of(str(report)) if line.startswith(4 * " ")] == code
    assert [line[3:] for line in lines_of(repr(table)) if line[:3] in ("0: ", "   ")][1:3] == code
