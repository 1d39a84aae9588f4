"""ArviZ traces, arrays, files and stored scores."""
