"""The terms that energies are made of. Their methods are formulas for one pixel."""
