"""A trace and a model in, one labelled `Scored` object out."""
