"""The jobs: each measures an image, picks a model and λ, and says what it did."""
