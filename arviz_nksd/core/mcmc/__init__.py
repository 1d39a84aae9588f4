"""Proposals and exact chains, for what needs the density at points other than the draws."""
