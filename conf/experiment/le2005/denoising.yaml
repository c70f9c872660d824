# Figures 2 to 6. As in the paper, each model has its λ of least error, and w starts from f.
images: ["shapes:128", "square:128", "camera:256", {path: "astronaut:256", grey: true}]
degrade: {name: gaussian, sigma: 20/255}
select: {name: psnr, refine: 2, stop_early: true}
store: {arrays: selected}
runs:
  - model: rof
    lam: {start: 0.03, stop: 0.24, num: 7}
  - model: {name: rof, modified: true}
    lam: {start: 0.03, stop: 0.24, num: 7}
    solver: {method: gradient_descent, tol: 1e-2}
  - model: dual_norm
    lam: {start: 0.5, stop: 32, num: 9}
  - model: {name: phi_dual, potential: tv, modified: [false, true], w_start: image}
    lam: {start: 0.5, stop: 32, num: 9}
    solver: {method: uzawa}
  - model: {name: phi_dual, potential: power, p: 0.75, w_start: image}
    lam: {start: 2, stop: 256, num: 8}  # at 512 the flow can diverge
    solver: {method: uzawa}
  - model: {name: phi_dual, potential: rational, a: 0.001, q: 2, w_start: image}
    lam: {start: 0.02, stop: 1181, num: 11}
    solver: {method: uzawa}
