"""The study of models that were written elsewhere. `docs/outside-models.md` describes it."""
