# Σ|Haar details of u| + Σ|f - u|/λ
name: besov_l1
alpha: 0.0
levels: 3
invariant: false
lam: {start: 0.4, stop: 6.0, num: 20}
