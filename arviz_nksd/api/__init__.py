"""The public functions. Each says which evidence it needs, and picks a presentation of it."""
