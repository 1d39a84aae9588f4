"""Funnels: finding their necks, straightening them, and weighing what the draws missed."""
