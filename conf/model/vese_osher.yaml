# TV(u) + ‖f - u - div g‖²/(2α) + (N/λ)(Σ|g|ᵖ/N)^(1/p)
name: vese_osher
