# Samples of the Fourier transform, as in MRI. Its defaults are in tvsolve/_acquisition/built_in.py.
name: fourier
