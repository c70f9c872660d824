# u = cb_rof(f - v) and v = (f - u) - rof(f - u, λ), in turn
name: cb_meyer
lam_chroma: 0.04
lam_bright: 0.01
variant: mixed
lam: {start: 0.006, stop: 0.4, num: 12}
