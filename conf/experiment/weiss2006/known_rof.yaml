# ROF where the cartoon is known. `reproduce` sets each scene's norm to that of its true texture.
images: ["stripes:128", "ellipses:128", "ridges:128", "engraving:128"]
model: rof
lam: {start: 0.02, stop: 0.8, num: 50}
select: {name: match_norm, norm: 9, refine: 3}
