# Parallel projections, as in CT. Its defaults are in tvsolve/_acquisition/built_in.py.
name: radon
