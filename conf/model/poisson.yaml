# TV(u) + Σ(Ku - f + f·log(f/Ku))/λ with u ≥ 0
name: poisson
