# Σ|∇u - w| + ratio·Σ|Ew| + ‖f - Ku‖²/(2λ), over u and w
name: tgv
