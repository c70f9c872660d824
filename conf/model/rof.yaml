# TV(u) + ‖f - u‖²/(2λ)
# Like every model, it takes its parameters and its grid from its class: see `tvsweep models`.
name: rof
