# The means of square blocks. Its defaults are in tvsolve/_acquisition/built_in.py.
name: downsample
