# rof on |f| with λ, and on f/|f| on the unit sphere with lam_chroma
name: cb_rof
lam_chroma: 0.04
lam: {start: 0.004, stop: 0.6, num: 25}
