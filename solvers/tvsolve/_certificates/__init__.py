"""Duality-gap certificates: the energy of an iterate, and a lower bound on the minimum."""
