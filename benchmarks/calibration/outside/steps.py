"""Read a printed next step, as a user would who does just what it says."""

import ast
import re
from dataclasses import dataclass, field

SAMPLER_CALL = re.compile(r"^\w+ = (?:pm|model|mmm|experiment)\.(?:sample|fit)\(.*", re.MULTILINE)
SETTING_IN_WORDS = re.compile(r"\b(target_accept|adapt_delta)=(0\.\d+)")
DECLARATION = re.compile(r"^[^/\n]*<[^\n]*multiplier=[^\n]* (\w+);$", re.MULTILINE)
REWRITING = "better = az_nksd.reparametrize(idata, model)"
RUNNABLE = ("model.build()", REWRITING)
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
    """Printed declarations, which replace those of the same parameters."""
    edit: str = ""
    """The cause whose model-labelled edit is made."""

    def __str__(self) -> str:
        parts = ["edit"] if self.edit else []
        if self.python or self.stan:
            parts.append("`reparametrize`" if REWRITING in self.python else "printed lines")
        for name, value in self.keywords.items():
            parts.append(f"`{name}={value}`" if len(value) < 30 else f"`{name}`")
        return ", ".join(parts)


def read_step(printed: str, cause: str, is_stan: bool, has_edit: bool) -> Step | None:
    """Turn a report's next step into a change; None if it leaves nothing that can be done."""
    words, _, code = printed.partition("\n")
    keywords = dict(SETTING_IN_WORDS.findall(words))
    if call := SAMPLER_CALL.search(code):
        arguments = ast.parse(call[0]).body[0].value.keywords
        keywords |= {argument.arg: ast.unparse(argument.value) for argument in arguments}
        return Step(keywords, python=_without_comments(code[: call.start()]))
    if any(line in code for line in RUNNABLE):
        return Step(keywords, python=_without_comments(code))
    if declarations := [match[0] for match in DECLARATION.finditer(code)]:
        return Step(keywords, stan="\n".join(declarations))
    for order, names in LONGER.items():
        if words.startswith(order):
            return Step(keywords | {names[is_stan]: LONG})
    if keywords and not code and cause not in ("funnel", "wrong form"):
        return Step(keywords)
    if has_edit:
        return Step(keywords, edit=cause)
    if "az_nksd.reparametrize(" in words:
        return Step(keywords, python=REWRITING)
    return Step(keywords) if keywords and not code else None


def _without_comments(python: str) -> str:
    return ast.unparse(ast.parse(python))


def with_declarations(program: str, declarations: str) -> str:
    """Move each parameter that is declared anew to the end of a Stan program's parameters."""
    block = re.search(r"^parameters\s*\{(.*?)^\}", program, re.MULTILINE | re.DOTALL)
    assert block is not None
    kept = block[1]
    for name in DECLARATION.findall(declarations):
        kept = re.sub(rf"^[^/\n;]* {name};.*\n", "", kept, flags=re.MULTILINE)
    return f"{program[: block.start(1)]}{kept}{declarations}\n{program[block.end(1) :]}"
