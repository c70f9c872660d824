# Σh(|∇u|) + ‖f - Ku‖²/(2λ), with h quadratic up to ε and linear beyond
name: huber
