"""A trace and a model in, one labelled `ScoredTrace` object out."""
