"""The functions that users call on traces."""
