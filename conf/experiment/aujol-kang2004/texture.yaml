# Figures 1 and 2, by the paper's algorithm and values.
images: ["chelsea:256", "astronaut:256"]
model: {name: cb_meyer, lam_chroma: 0.04, lam_bright: 0.01}
lam: 0.1
solver: {method: digital_filter, max_iter: 5}
select: none
