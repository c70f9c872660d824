"""`check_model`: holds a model to what the solvers and certificates assume of it."""
