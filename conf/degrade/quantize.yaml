# Rounding to evenly spaced levels from 0 to 1.
levels: 10
