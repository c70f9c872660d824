"""Algorithms. Each advances a solve by some steps; the loop decides when to stop."""
