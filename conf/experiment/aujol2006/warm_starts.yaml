# The paper's grid as one warm-started chain, and every fifth λ from a cold start.
# With no noise, a seed serves only to give a solve a chain of its own.
images: ["stripes:128", "camera:256"]
model: rof
solver: {method: chambolle, tol: 1e-3, max_iter: 100000}
select: none
store: {arrays: none}
tracking: {pictures: false}
runs:
  - {seed: 0, lam: {start: 0.5/255, stop: 0.3424103325, num: 50}}
  - {seed: 4, lam: 0.00298854}
  - {seed: 9, lam: 0.00506113}
  - {seed: 14, lam: 0.00857106}
  - {seed: 19, lam: 0.0145152}
  - {seed: 24, lam: 0.0245816}
  - {seed: 29, lam: 0.0416291}
  - {seed: 34, lam: 0.0704993}
  - {seed: 39, lam: 0.119391}
  - {seed: 44, lam: 0.20219}
  - {seed: 49, lam: 0.34241}
