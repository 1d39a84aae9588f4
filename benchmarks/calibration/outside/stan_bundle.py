"""Compile many Stan programs into one CmdStan executable, which runs the one it is named after.

Most of a build goes into Stan's headers and templates, which the programs then share. The choice by
name needs Linux.
"""

import os
import subprocess
import tempfile
from pathlib import Path

ENTRY = """
#include <cerrno>
stan::model::model_base& new_model(
    stan::io::var_context& data, unsigned int seed, std::ostream* messages) {{
  const std::string name = program_invocation_short_name;
  {choices}
  throw std::invalid_argument("No program is called " + name);
}}
stan::math::profile_map& get_stan_profile_data() {{
  static stan::math::profile_map profiles;
  return profiles;
}}
"""
CHOICE = 'if (name == "{0}") return *new {0}_model_namespace::{0}_model(data, seed, messages);'


def build(programs: dict[str, str], folder: Path) -> None:
    """Put `NAME.stan` and its executable `NAME` in the folder, for each program that it lacks.

    A program that Stan rejects gets no executable.
    """
    folder.mkdir(parents=True, exist_ok=True)
    classes = {}
    for name, text in programs.items():
        if (folder / name).exists():
            continue
        source = folder / f"{name}.stan"
        source.write_text(text)
        if subprocess.run([_cmdstan() / "bin" / "stanc", source]).returncode == 0:
            translated = source.with_suffix(".hpp").read_text()
            classes[name] = translated.partition("using stan_model =")[0]
    if not classes:
        return
    entry = ENTRY.format(choices="\n  ".join(map(CHOICE.format, classes)))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        bundle = Path(scratch).resolve() / "bundle"
        bundle.with_suffix(".hpp").write_text("".join(classes.values()) + entry)
        subprocess.run(["make", "-s", "CXXFLAGS_PROGRAM=-O1", bundle], cwd=_cmdstan(), check=True)
        for name in classes:
            (folder / name).hardlink_to(bundle)


def _cmdstan() -> Path:
    return Path(os.environ["CMDSTAN"])
