"""The modes of a posterior: those that have draws, those that have none, and their masses."""
