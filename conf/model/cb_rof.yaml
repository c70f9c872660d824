# rof on |f| with λ, and on f/|f| on the unit sphere with lam_chroma
name: cb_rof
