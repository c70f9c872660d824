# Meyer against ROF. `reproduce` sets each scene's norm to that of its true texture.
# ROF, the cheaper, has the finer grid, so a comparison of best λ errs in its favour.
images: ["stripes:128", "ellipses:128", "ridges:128", "engraving:128"]
select: {name: match_norm, norm: 9, refine: 3}
model:
  - {name: meyer, lam: {start: 0.05, stop: 0.4, num: 10}}
  - {name: rof, lam: {start: 0.02, stop: 0.8, num: 50}}
