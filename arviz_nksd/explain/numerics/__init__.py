"""The arithmetic behind an explanation. Like the core, it knows only arrays."""
