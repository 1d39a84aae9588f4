"""The only place that imports PyMC."""
