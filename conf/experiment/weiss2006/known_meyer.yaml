# Meyer's model on the same scenes. `reproduce` sets each scene's norm to that of its true texture,
# and its grid to run from half ROF's best λ to one and a half times it.
images: ["stripes:128", "ellipses:128", "ridges:128", "engraving:128"]
model: meyer
lam: {start: 0.05, stop: 0.4, num: 13}
select: {name: match_norm, norm: 9, refine: 2}
