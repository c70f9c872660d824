"""`check_model`: tests a model against the assumptions of the solvers and certificates."""
