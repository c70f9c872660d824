# u = cb_rof(f - v) and v = (f - u) - rof(f - u, λ), in turn
name: cb_meyer
