"""Curing a failure: plans for a better form of the model, and the loop that samples again."""
