"""Blocks of draws, their random signs, and p-values from the replicates."""
