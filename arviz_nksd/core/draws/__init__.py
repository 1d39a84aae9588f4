"""The sample, the sweep over it, and its moments."""
