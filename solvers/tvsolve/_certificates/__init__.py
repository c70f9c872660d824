"""Proofs of accuracy: the energy of an iterate, and a lower bound on the least energy."""
