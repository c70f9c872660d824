"""Models: energies, bounds, parameters and default grids. Every module here is imported."""
