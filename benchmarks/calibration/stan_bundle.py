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
    """Put `NAME.stan` and its executable `NAME` in the folder, for each program that it lacks."""
    missing = [name for name in programs if not (folder / name).exists()]
    if not missing:
        return
    cmdstan = Path(os.environ["CMDSTAN"])
    folder.mkdir(parents=True, exist_ok=True)
    classes = []
    for name in missing:
        source = folder / f"{name}.stan"
        source.write_text(programs[name])
        subprocess.run([cmdstan / "bin" / "stanc", source], check=True)
        translated = source.with_suffix(".hpp").read_text()
        classes.append(translated.partition("using stan_model =")[0])
    entry = ENTRY.format(choices="\n  ".join(map(CHOICE.format, missing)))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        bundle = Path(scratch).resolve() / "bundle"
        bundle.with_suffix(".hpp").write_text("".join(classes) + entry)
        subprocess.run(["make", "-s", "CXXFLAGS_PROGRAM=-O1", bundle], cwd=cmdstan, check=True)
        for name in missing:
            (folder / name).hardlink_to(bundle)
