"""Calls to a compiled Stan program, from any thread.

Stan sets up its memory for gradients only in the thread that loads the module, and a call from
another thread crashes the process. So one thread loads a copy of its own, and makes every call.
"""

import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from typing import Any, TypeVar

from httpstan.cache import model_directory

from arviz_nksd.runtime.errors import NKSDError

Result = TypeVar("Result")


def with_module(model_name: str, work: Callable[[Any], Result]) -> Result:
    """Give `work` the program's module, in the thread that may use it."""
    process = os.getpid()  # A forked process inherits the caches, but not the thread.
    return _thread(process).submit(lambda: work(_module(process, model_name))).result()


@cache
def _thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="arviz_nksd_stan")


@cache
def _module(process: int, model_name: str) -> Any:
    folder = model_directory(model_name)
    built = [path for path in folder.glob("*") if path.suffix in EXTENSION_SUFFIXES]
    if not built:
        raise NKSDError(f"The compiled Stan model is not in {folder}. Build it with stan.build.")
    # Under PyStan's own name, its next import would overwrite the copy's functions.
    name = f"arviz_nksd_{folder.name}.stan_services"
    with tempfile.TemporaryDirectory() as scratch:
        spec: Any = spec_from_file_location(name, shutil.copy(built[0], scratch))
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    return module
