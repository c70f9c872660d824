"""Section 5: Meyer's model by projected subgradients, and how it compares with ROF."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from tvpapers import _panels as panels
from tvpapers._claims import FAILS, HOLDS, Claim
from tvpapers._lab import ROUGH, Lab
from tvpapers._measures import GREY_LEVELS, interior, ratio, rms
from tvpapers._plates import BLUE, GREEN, GREY, RED, Panel
from tvpapers._results import PaperChain, PaperSolve, PaperSweep, reading
from tvpapers._subjects import BARBARA, SCENES, PaperImage
from tvpapers.weiss2006 import _claims as claims

_ALPHA = 0.1
_EARLY, _LATE = 100, 7500
_GAIN, _ERROR_GAIN = 2, 4
_SIDES = {FAILS: "aujol2006 is right", HOLDS: "weiss2006 is right"}
_SUBJECTS = (BARBARA, *SCENES)

Pair = tuple[PaperSolve, PaperSolve]  # Meyer, then ROF


def _at_alpha(lab: Lab) -> PaperSweep:
    return lab.sweep("subgradient", _SUBJECTS)


def _after(lab: Lab, subject: PaperImage, steps: int) -> PaperSolve:
    return _at_alpha(lab).chain(subject, method="subgradient", max_iter=steps).only()


def _certified(lab: Lab, subject: PaperImage) -> PaperSolve:
    return _at_alpha(lab).chain(subject, method="auto").only()


def _rof_like_certified(lab: Lab, subject: PaperImage) -> PaperSolve:
    norms = [(s, {"select.norm": _certified(lab, s)["v_l2"]}) for s in _SUBJECTS]
    return lab.sweep("equal_norm", norms).chain(subject).chosen()


def subgradient(lab: Lab) -> None:
    exact = _certified(lab, BARBARA)
    shown = {
        "ROF": _rof_like_certified(lab, BARBARA),
        "100 steps": _after(lab, BARBARA, _EARLY),
        "7,500 steps": _after(lab, BARBARA, _LATE),
        "Certified": exact,
    }
    lab.figure(2, [[panels.original(exact.chain)]], "The image of Figure 3.")
    lab.figure(
        3,
        list(zip(*(panels.split(s, name, _GAIN) for name, s in shown.items()), strict=True)),
        "ROF, and Meyer's model at α = 0.1 after 100 and 7,500 subgradient steps. The last column "
        "is added: the certified minimiser, whose ‖v‖₂ ROF is given.",
    )
    early, late = {}, {}
    for subject in _SUBJECTS:
        first, last = (_after(lab, subject, steps) for steps in (_EARLY, _LATE))
        least = _certified(lab, subject)
        late[lab.name(subject)] = reading(ratio(last["energy"], least["energy"]), least)
        if subject in SCENES:
            early[lab.name(subject)] = reading(ratio(first["cartoon_rmse"], last["cartoon_rmse"]))
    lab.judge(claims.EARLY_STOP, early)
    lab.judge(claims.STABLE, late)


def _known_paths(lab: Lab) -> dict[PaperImage, tuple[PaperChain, PaperChain]]:
    norms = {s: {"select.norm": _texture_norm(_certified(lab, s).chain)} for s in SCENES}
    rof = lab.sweep("known_rof", norms.items())
    centres = {s: rof.chain(s).least("cartoon_rmse")["lam"] for s in SCENES}
    grids = [(s, norms[s] | {"lam.start": c / 2, "lam.stop": 1.5 * c}) for s, c in centres.items()]
    meyer = lab.sweep("known_meyer", grids, quick={**ROUGH, "lam.num": 6})
    return {s: (meyer.chain(s), rof.chain(s)) for s in SCENES}


def against_rof(lab: Lab) -> None:
    paths = _known_paths(lab)
    matched = {s: (meyer.chosen(_ALPHA), rof.chosen(_ALPHA)) for s, (meyer, rof) in paths.items()}
    tuned = {s: (m.least("cartoon_rmse"), r.least("cartoon_rmse")) for s, (m, r) in paths.items()}
    comparisons: dict[Claim, dict[PaperImage, Pair]] = {
        claims.NO_BETTER: {s: (_certified(lab, s), _rof_like_certified(lab, s)) for s in SCENES},
        claims.NO_BETTER_MATCHED: matched,
        claims.NO_BETTER_TUNED: tuned,
    }
    for claim, pairs in comparisons.items():
        lab.judge(claim, {lab.name(s): reading(_errors(p), *p) for s, p in pairs.items()})
    inside = {}
    for scene, chains in paths.items():
        errors, solves = zip(*map(_best_inside, chains), strict=True)
        inside[lab.name(scene)] = reading(ratio(*errors), *solves)
    lab.judge(claims.NO_BETTER_INSIDE, inside)
    lab.conclusion = _conclusion(lab)
    lab.figure(
        "meyer-rof",
        [
            [_error_curves(*paths[s], _after(lab, s, _LATE)) for s in SCENES],
            [_error_map(tuned[s][1], "ROF") for s in SCENES],
            [_error_map(tuned[s][0], "Meyer") for s in SCENES],
        ],
        "Certified Meyer and ROF on scenes whose cartoon c is known. Above, the RMS of u − c along "
        "λ, against ‖v‖₂ over that of the true texture; the triangle is the paper's 7,500 "
        "subgradient steps at α = 0.1. Below, 0.5 + 4(u − c) at each model's best λ: flat grey "
        "is perfect.",
    )


def _errors(pair: Pair) -> float:
    return ratio(*(solve["cartoon_rmse"] for solve in pair))


def _best_inside(chain: PaperChain) -> tuple[float, PaperSolve]:
    """The steps of a slanted edge are a fine oscillation, which a model may fairly call texture."""
    mask = interior(chain.cartoon)
    errors = [rms((u - chain.cartoon)[mask]) for u in chain["u"]]
    return min(errors), chain.best_at(int(np.argmin(errors)), "the least error away from edges")


def _texture_norm(chain: PaperChain) -> float:
    return float(np.linalg.norm((chain.f - chain.cartoon).astype(float)))


def _conclusion(lab: Lab) -> str:
    settings = {
        claims.NO_BETTER_TUNED: "With each model at its best λ",
        claims.NO_BETTER_INSIDE: "Likewise, but away from the edges",
        claims.NO_BETTER_MATCHED: "With both ‖v‖ equal to the true texture's",
        claims.NO_BETTER: "At equal ‖v‖ with α fixed at 0.1",
    }
    sentences = []
    for claim, setting in settings.items():
        readings = lab.readings[claim]
        values = [each.value for each in readings.values()]
        wins = sum(claim.passes(each) is False for each in readings.values())
        side = _SIDES.get(claim.verdict(readings), "neither paper is right throughout")
        sentences.append(
            f"{setting}, Meyer's cartoon error is {min(values):.2f} to {max(values):.2f} times "
            f"ROF's, and clearly lower on {wins} of {len(values)} scenes: {side}."
        )
    return " ".join(sentences)


def _error_curves(meyer: PaperChain, rof: PaperChain, stopped: PaperSolve) -> Panel:
    norm = _texture_norm(meyer)

    def draw(axes: Axes) -> None:
        axes.axvline(1, color=GREY, linewidth=0.6, linestyle=":")
        for chain, name, colour, style in ((rof, "ROF", RED, "--"), (meyer, "Meyer", BLUE, ".-")):
            error = GREY_LEVELS * chain["cartoon_rmse"]
            axes.plot(chain["v_l2"] / norm, error, style, color=colour, label=name)
        axes.plot(stopped["v_l2"] / norm, GREY_LEVELS * stopped["cartoon_rmse"], "^", color=GREEN)
        axes.set(xlabel="‖v‖₂ / ‖texture‖₂", ylabel="Error (grey levels)")
        axes.set(xlim=(0.25, 1.3), ylim=(0, GREY_LEVELS * 0.8 * norm / np.sqrt(meyer.f.size)))
        axes.legend(loc="lower left", handlelength=1.5, borderpad=0)

    return Panel(meyer.settings["image"], draw, (meyer, rof, stopped))


def _error_map(solve: PaperSolve, name: str) -> Panel:
    title = f"{name}, λ = {solve['lam']:.3g}\nError {GREY_LEVELS * solve['cartoon_rmse']:.1f}"
    return Panel(title, 0.5 + _ERROR_GAIN * (solve.u - solve.chain.cartoon), (solve,))
