"""Gathering: the only step that touches the draws, the model or a generator."""
