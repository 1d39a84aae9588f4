"""Draws what the diagnostics computed. The only place that imports matplotlib, on first use."""
