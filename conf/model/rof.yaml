# Rudin, Osher and Fatemi. The grid is that of Aujol, Gilboa, Chan and Osher: (0.5/255) / 0.9^n.
name: rof
lam: {start: 0.00196078431372549, stop: 0.3424103324969348, num: 50}
