"""What one step asks of a GPU: few launches, and nothing from or to the host."""

import cupy

from solve.cases import DEFAULTS, VARIANTS, each, middle_lam, picture_for
from tvsolve import model_info
from tvsolve._continuation import Continuation

POINTWISE = {"rof", "huber", "rtv", "tgv", "poisson", "surface_linf", "tv_l1", "tv_linf", "tv_lp"}
TRANSFORMS = {"fft", "kernel deal", "kernel reflect"}
TRANSFORMS |= {"kernel cosines_of_spectrum", "kernel spectrum_of_cosines"}
# A job has no step of its own.
STEPPED = [case for case in DEFAULTS + VARIANTS if not model_info(case[0]).is_job]


def events_of_a_step(name, params):
    """The difference between two batches leaves out what is done once in each."""
    solves = Continuation(cupy.asarray(picture_for(name)), name, **params)
    solver = solves.algorithm(solves.model, solves.problem, middle_lam(name, params), "float32")
    solver.begin([])
    solver._balance = lambda *moves: None  # it would give the two batches other inner steps
    counts = []
    for steps in (2, 100, 102):
        cupy.events.clear()
        solver.advance(steps)
        solver.done += steps
        counts.append(cupy.events.copy())
    events = {event: count / 2 for event, count in (counts[2] - counts[1]).items()}
    return events, getattr(solver, "inner_steps", 1)


@each(STEPPED)
def test_a_step_takes_few_launches_and_crosses_nothing_to_the_host(name, params):
    events, inner_steps = events_of_a_step(name, params)
    launches = sum(count for event, count in events.items() if event not in TRANSFORMS)
    launches -= 2 * (inner_steps - 1)  # each further one is a step of a pointwise model
    if name == "cb_meyer":  # its step is a round of several solves of rof, each with its checks
        assert all(event.startswith("kernel") for event in events)
    elif params.get("invariant"):  # this transform is made of CuPy's own operations
        assert launches - events["operation"] == 2
    else:
        assert 0 < launches <= (2 if name in POINTWISE and "blur" not in params else 8)
    assert "upload" not in events
    # A potential that is not convex needs each step's energy.
    assert events.get("download", 0) == ("potential" in params)
