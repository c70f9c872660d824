# The plain and the modified flows, each from a cold start.
images: ["shapes:128", "camera:256"]
degrade: {name: gaussian, sigma: 20/255}
select: none
model:
  - name: rof
    modified: [false, true]
    lam: 0.07
    solver: {method: gradient_descent, tol: 1e-3, max_iter: 100000}
  - name: phi_dual
    modified: [false, true]
    w_start: image
    lam: 1.5
    solver: {method: uzawa, tol: 1e-4}
