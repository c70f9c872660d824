# TV(u) + Σ|f - u|ᵖ/(pλ)
name: tv_lp
