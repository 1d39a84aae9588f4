"""The true causes of the outside models that fail, and the edits that reports ask for in words.

All are model-labelled.
"""

from typing import Any

TRUE_CAUSES: dict[str, tuple[str, ...]] = {}

STAN_EDITS: dict[tuple[str, str], dict[str, str]] = {}
"""For a model and a cause, regular expressions and what replaces each in the program."""

LIBRARY_EDITS: dict[tuple[str, str], dict[str, Any]] = {}
"""For a model and a cause, the keywords with which the model is built again."""
