"""tvsolve beside scikit-image, PyProximal, SPORCO and OpenCV, at equal energy."""

from functools import partial

import numpy as np
from benchmarks.page import DOCS, publish
from benchmarks.speed import rivals
from benchmarks.speed.measure import HEADER, duration, energy, once, row, seconds, side_by_side
from matplotlib.figure import Figure
from skimage.restoration import denoise_tv_chambolle

import tvsolve
import tvsweep

COLOURS = {
    "tvsolve": "C3",
    "PyProximal": "C0",
    "SPORCO": "C2",
    "scikit-image": "C1",
    "OpenCV": "C4",
}


def cartoons(f, lams, tol):
    return [result.u for result in tvsolve.path(f, "rof", lams, tol=tol)]


def default_calls(f, lams):
    return [denoise_tv_chambolle(f, lam) for lam in lams]


def chambolle_steps(f, lam, goal):
    """The iterations that scikit-image needs, counted by running its scheme with a check."""
    p, d = np.zeros((2, *f.shape), f.dtype), np.zeros_like(f)
    for count in range(1, 10**6):
        u = f + d
        if count % (1 + count // 100) == 0 and energy(f, u, lam) <= goal:
            return count
        g = np.stack([np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])])
        p = (p + g / 4) / (1 + np.sqrt(g[0] ** 2 + g[1] ** 2) / (4 * lam))
        d = p[0] + p[1]
        d[1:] -= p[0, :-1]
        d[:, 1:] -= p[1, :, :-1]
    raise RuntimeError("scikit-image's scheme does not reach the goal")


def path_rows(f):
    lams = tvsolve.model_info("rof").default_lams()
    least = [energy(f, u, lam) for u, lam in zip(cartoons(f, lams, 1e-6), lams, strict=True)]

    def excess(us):
        return max(energy(f, *pair) / e - 1 for *pair, e in zip(us, lams, least, strict=True))

    counts = [chambolle_steps(f, lam, 1.001 * e) for lam, e in zip(lams, least, strict=True)]
    # Our path is timed between the peer's calls, so that a drift in the machine's speed hits both.
    full, us, ours = 0.0, [], []
    for lam, count in zip(lams, counts, strict=True):
        spent, u = once(partial(denoise_tv_chambolle, f, lam, eps=0, max_num_iter=count))
        full, us = full + spent, [*us, u]
        ours.append(once(partial(cartoons, f, lams, 1e-3))[0])
    loose = float(np.median(ours))
    assert max(excess(us), excess(cartoons(f, lams, 1e-3))) < 1.002e-3
    us = default_calls(f, lams)
    calls = partial(default_calls, f, lams), partial(cartoons, f, lams, 1e-4)
    default, tight = side_by_side(*calls, 5)
    return [
        row(
            "`rof`, 50 λ to 1e-3, against scikit-image run in full",
            f"{duration(loose)} against {duration(full)} ({sum(counts):,} iterations)",
            full / loose,
        ),
        row(
            "The same to 1e-4, over scikit-image's default calls",
            f"{duration(tight)} against {duration(default)}, up to {excess(us):.0%} off",
            tight / default,
        ),
    ]


def cold_row(axes, f, model, lam, accuracy, peers, rivals_to_beat):
    score = partial(energy, f, lam=lam, model=model)
    best = score(tvsolve.decompose(f, model, lam, tol=2e-6).u)
    goal = best * (1 + accuracy)
    curves = {name: rivals.best_curve(runs, score, goal) for name, runs in peers.items()}
    solves = [partial(tvsolve.decompose, f, model, lam, tol=t) for t in np.geomspace(0.1, 1e-4, 19)]
    curves["tvsolve"] = [(seconds(lambda s=s: s().u, 3), score(s().u)) for s in solves]
    times = {}
    for name, curve in curves.items():
        spent, energies = np.transpose(curve)
        axes.loglog(spent, energies / best - 1, label=name, color=COLOURS[name])
        times[name] = spent[energies <= goal].min(initial=np.inf)
    axes.axhline(accuracy, color="0.6", linestyle=":")
    axes.set(title=f"{model}, λ = {lam}", xlabel="seconds", ylabel="energy above the optimum")
    measured = "; ".join(f"{name} {duration(times[name])}" for name in ("tvsolve", *peers))
    ratio = min(times[name] for name in rivals_to_beat) / times["tvsolve"]
    work = f"One cold `{model}` solve to {accuracy:.0e}, against {' and '.join(rivals_to_beat)}"
    return row(work, measured, ratio)


def main():
    f = tvsweep.sample("camera")
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    rof = {
        "PyProximal": rivals.py_proximal(f, 0.1),
        "SPORCO": rivals.sporco(f, 0.1, "rof"),
        "scikit-image": rivals.scikit_image(f, 0.1),
    }
    l1 = {"OpenCV": rivals.opencv(f, 1.0), "SPORCO": rivals.sporco(f, 1.0, "tv_l1")}
    rows = [
        cold_row(left, f, "rof", 0.1, 1e-3, rof, ("PyProximal", "SPORCO")),
        cold_row(right, f, "tv_l1", 1.0, 1e-2, l1, tuple(l1)),
    ]
    lines = {line.get_label(): line for line in [*left.lines, *right.lines]}
    figure.legend([lines[name] for name in COLOURS], COLOURS, loc="outside upper center", ncols=5)
    figure.savefig(DOCS / "pictures" / "time-to-accuracy.png", dpi=110)
    publish("speed.md", "peers", HEADER, path_rows(f) + rows)
