"""Judging: pure rules that turn evidence and the user's limits into findings."""
