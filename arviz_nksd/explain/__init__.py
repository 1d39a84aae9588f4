"""Explaining a failure: the faults, forms and ridges of a posterior, and what would cure them."""
