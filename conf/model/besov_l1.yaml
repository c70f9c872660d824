# Σ|Haar details of u| + Σ|f - u|/λ
name: besov_l1
