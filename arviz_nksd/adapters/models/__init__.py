"""The interface of a model, the checks that all models get, and each family of models."""
