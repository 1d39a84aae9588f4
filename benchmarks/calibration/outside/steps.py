"""Read a printed next step, as a user would who does just what it says."""

import ast
import re
from dataclasses import dataclass, field

SAMPLER_CALL = re.compile(r"\b\w+ = (?:pm|model)\.(?:sample|fit)\(.*")
SETTING_IN_WORDS = re.compile(r"\b(target_accept|adapt_delta)=(0\.\d+)")
REPLACED = re.compile(r"^// In place of the declaration of (\w+)( and its prior)?", re.MULTILINE)
REWRITING = "better = az_nksd.reparametrize(idata, model)"
LOOP = "with az_nksd.until_accepted():"
NEW_PRIOR = "model_config["
RUNNABLE = ("model.build()", NEW_PRIOR, REWRITING)
"""Printed Python that holds one of these runs as it is. Any other goes into the model's source."""
LONGER = {
    "Sample for longer": ("draws", "iter_sampling"),
    "Draw more": ("draws", "iter_sampling"),
    "Warm up for longer": ("tune", "iter_warmup"),
}
"""The orders that give no number, each with its keyword in PyMC and in CmdStanPy."""
LONG = "4000"


@dataclass(frozen=True)
class Step:
    """What is changed for a second fit. The first fit is the step that changes nothing."""

    keywords: dict[str, str] = field(default_factory=dict)
    """The source of each of the sampler's arguments."""
    python: str = ""
    """Printed lines that are run before the sampler."""
    stan: str = ""
    """Printed lines of Stan, with the comments that say where they go."""
    edit: str = ""
    """The cause whose model-labelled edit is made."""
    is_looped: bool = False
    """Whether the library's fit runs inside `until_accepted`."""

    def __str__(self) -> str:
        parts = ["edit"] if self.edit else []
        if self.python or self.stan:
            parts.append("`reparametrize`" if REWRITING in self.python else "printed lines")
        parts += [f"`{name}={value}`" for name, value in self.keywords.items()]
        return "`until_accepted`" if self.is_looped else ", ".join(parts) or "another seed"


def read_step(printed: str, cause: str, is_stan: bool, has_edit: bool) -> Step | None:
    """Turn a report's next step into a change; None if it leaves nothing that can be done."""
    words, _, code = printed.partition("\n")
    keywords = dict(SETTING_IN_WORDS.findall(words))
    if call := SAMPLER_CALL.search(code):
        arguments = ast.parse(call[0]).body[0].value.keywords
        keywords |= {argument.arg: ast.unparse(argument.value) for argument in arguments}
        keywords.pop("data", None)
        before, loop, _ = code[: call.start()].partition(LOOP)
        return Step(keywords, python=_without_comments(before), is_looped=bool(loop))
    if any(line in code for line in RUNNABLE):
        return Step(keywords, python=_without_comments(code))
    if REPLACED.search(code):
        return Step(keywords, stan=code)
    for order, names in LONGER.items():
        if words.startswith(order):
            return Step(keywords | {names[is_stan]: LONG})
    if has_edit:
        return Step(keywords, edit=cause)
    if not code and (keywords or "Sample again" in words):
        return Step(keywords)
    if "az_nksd.reparametrize(" in words:
        return Step(keywords, python=REWRITING)
    return None


def _without_comments(python: str) -> str:
    return ast.unparse(ast.parse(python))


def with_lines(program: str, printed: str) -> str:
    """Put printed lines into a Stan program, in place of those that their comments name."""
    for name, with_prior in REPLACED.findall(printed):
        start = program.index("\nparameters {")
        declaration = re.compile(rf"^[^/\n;]* {name};.*\n", re.MULTILINE)
        program = program[:start] + declaration.sub("", program[start:], count=1)
        if with_prior:
            program = re.sub(rf"\n *{name} ~ [^;]*;", "", program)
    for line in printed.splitlines():
        statement, _, block = (part.strip() for part in line.partition("//"))
        if statement:
            program = _with_statement(program, statement, block or "parameters")
    return program


def _with_statement(program: str, statement: str, block: str) -> str:
    """Add a statement where all that it names is declared, and before anything that uses it."""
    opening = f"\n{block} {{"
    if opening not in program:
        program = program.replace("\nmodel {", f"{opening}\n}}\nmodel {{")
    place = program.index(opening) + len(opening)
    if block != "transformed parameters":
        place = program.index("\n}", place)
    return f"{program[:place]}\n  {statement}{program[place:]}"
