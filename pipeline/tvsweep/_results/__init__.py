"""A store as its readers know it: named chains, their metrics and pictures, and their summary."""
