"""Solves with `operator=`, held against a conic solver, PyLops and closed forms."""

import pickle
import types

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import tvsolve
from solve import conic
from solve.cases import SKEWED, picture
from tvsolve import plugin

SIZE, TOL, ORACLE = (10, 12), 1e-4, 5e-6
MOST_STEPS = 1500  # several times what any case takes
PIXELS = SIZE[0] * SIZE[1]
MODELS = ("rof", "huber", "tgv")


def rng(seed=0):
    return np.random.default_rng(seed)


def binning(size):
    return sp.kron(*(sp.kron(sp.eye(n // 2), [[0.5, 0.5]]) for n in size)).tocsr()


def fourier(size=SIZE, constant=True):
    seen = rng().random(size) < 0.4
    seen.flat[0] = constant
    return conic.as_matrix(lambda e: np.fft.fftn(e, norm="ortho")[seen], size)


def projections(size=SIZE, count=7):
    y, x = np.indices(size).reshape(2, -1)
    offsets = (np.round(x * np.cos(a) + y * np.sin(a)) for a in np.arange(count) * np.pi / count)
    return sp.vstack([sp.csr_matrix(1.0 * (np.unique(t)[:, None] == t)) for t in offsets])


def centred(matrix):
    return matrix - matrix.mean(axis=1, keepdims=True)


def wrapped(matrix, **changes):
    parts = {"matvec": lambda u: matrix @ u, "rmatvec": lambda w: matrix.conj().T @ w} | changes
    return LinearOperator(matrix.shape, dtype=matrix.dtype, **parts)


def measure(matrix, u, share=0.02):
    clean = matrix @ np.ravel(u).astype(float)
    noise = rng(1).normal(0, share * clean.std(), (2, len(clean)))
    return clean + noise[0] + (1j * noise[1] if np.iscomplexobj(clean) else 0)


def optimum(y, matrix, shape, model, lam, at=None, bounds=(None, None), layout=None, **params):
    program = conic.ConicProgram(np.zeros(shape), **layout or {})
    u = cp.Variable(program.shape) if at is None else cp.Constant(program.flat(at))
    matrix, y = sp.csr_matrix(matrix) / lam**0.5, np.ravel(y) / lam**0.5
    known = ~np.isnan(y)
    parts = [
        part(y[known]) - part(matrix[known].toarray()) @ cp.vec(u, "C")
        for part in (np.real, np.imag)
    ]
    limits = [] if bounds[0] is None else [u >= bounds[0]]
    limits += [] if bounds[1] is None else [u <= bounds[1]]
    misfit = sum(cp.sum_squares(part) for part in parts) / 2
    return conic.minimise(program.prior(u, model, params) + misfit, limits)


def certified(y, matrix, shape, model, lam, operator=None, layout=None, **options):
    """Solve, and hold both ends of the certificate against the conic solver."""
    operator, limit = matrix if operator is None else operator, {"max_iter": MOST_STEPS}
    result = tvsolve.decompose(
        y, model, lam, operator=operator, shape=shape, **limit, **layout or {}, **options
    )
    assert result.converged and result.gap <= TOL and result.u.shape == shape
    best = optimum(y, matrix, shape, model, lam, layout=layout, **options)
    actual = optimum(y, matrix, shape, model, lam, at=result.u, layout=layout, **options)
    assert result.lower_bound <= best * (1 + ORACLE)
    assert actual <= result.energy * (1 + ORACLE) <= best * (1 + TOL + 2 * ORACLE)
    fitted = (matrix @ result.u.ravel().astype(float)).reshape(np.shape(y))
    np.testing.assert_allclose(result.v, y - fitted, atol=1e-5 * np.nanmax(np.abs(y)))
    return result


KINDS = {
    "binning": (binning(SIZE), 0.003),
    "Fourier samples": (fourier(), 0.01),
    "projections": (projections(), 0.1),
    "no constant": (fourier(constant=False), 0.01),
    "differences": (sp.kron(sp.eye(SIZE[0]), np.diff(np.eye(SIZE[1]), axis=0)), 0.01),
    "a faint constant": (centred(rng().normal(size=(60, PIXELS))) + 1e-4, 1.0),
    "zeros and ones": (1.0 * (rng().random((60, PIXELS)) < 0.5), 0.5),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_certificate_holds_the_optimum(kind, model):
    matrix, lam = KINDS[kind]
    certified(measure(matrix, picture(SIZE)), matrix, SIZE, model, lam)


@pytest.mark.parametrize(
    ("kind", "model", "bounds"),
    [
        ("projections", "rof", (0.4, None)),
        ("projections", "tgv", (0.3, 0.6)),
        ("binning", "huber", (None, 0.5)),
        ("Fourier samples", "tgv", (0.4, None)),
        ("no constant", "rof", (0.0, 0.3)),
        ("no constant", "rof", (2.0, None)),
    ],
)
def test_bounds_and_weights(kind, model, bounds):
    (matrix, lam), weight = KINDS[kind], rng().uniform(0.3, 2, SIZE)
    y = measure(matrix, picture(SIZE))
    u = certified(y, matrix, SIZE, model, lam, bounds=bounds, tv_weight=weight).u
    assert np.array_equal(u, u.astype(float).clip(*bounds))


def test_tgv_takes_bounds_with_blur_too():
    f, options = picture(SIZE), {"blur": SKEWED, "bounds": (0.3, 0.6)}
    result, best = (
        tvsolve.decompose(f, "tgv", 0.01, **options),
        conic.optimum(f, "tgv", 0.01, **options),
    )
    assert result.lower_bound <= best * (1 + ORACLE) and result.energy <= best * (1 + 2 * TOL)


@pytest.mark.parametrize("model", ["rof", "tgv"])
def test_a_volume_with_its_spacing(model):
    shape, layout = (4, 6, 6), {"axes": "zyx", "spacing": (1.5, 0.5, 0.75)}
    matrix = sp.kron(binning(shape[:2]), sp.eye(shape[2]))
    volume = np.stack([picture((9, 9))[k : k + 6, k : k + 6] for k in range(4)])
    certified(measure(matrix, volume).reshape(2, 3, 6), matrix, shape, model, 0.003, layout=layout)


@pytest.mark.parametrize("mixes", [False, True])
def test_colour_through_a_mosaic_of_filters(mixes):
    """Filters that only tell two mixtures of the channels leave a constant colour unseen."""
    shape, (y, x) = (6, 8, 3), np.indices((6, 8))
    filters = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 0]]) if mixes else np.eye(3)
    matrix = sp.block_diag([row[None] for row in filters[(y % 2 + x % 2).ravel()]])
    data = measure(matrix, picture(shape[:2], True))
    result = certified(data, matrix, shape, "rof", 0.01, layout={"axes": "yxc"})
    order = np.arange(np.prod(shape)).reshape(shape).transpose(2, 0, 1).ravel()
    planes = tvsolve.decompose(
        data, "rof", 0.01, operator=matrix.tocsc()[:, order], shape=(3, 6, 8), channel_axis=0
    )
    assert planes.energy == pytest.approx(result.energy, rel=2 * TOL)


def test_a_result_can_be_pickled_though_its_operator_cannot():
    matrix, lam = KINDS["Fourier samples"]
    y = measure(matrix, picture(SIZE))
    result = tvsolve.decompose(y, "rof", lam, operator=wrapped(matrix), shape=SIZE)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).v, result.v)


def test_missing_measurements_drop_out():
    matrix, lam = KINDS["Fourier samples"]
    y = measure(matrix, picture(SIZE))
    y[3::4] = np.nan
    assert np.array_equal(np.isnan(certified(y, matrix, SIZE, "rof", lam).v), np.isnan(y))


def test_complex_data_of_a_real_operator_and_the_reverse():
    for kind, change in (("binning", lambda y: y + 0.01j), ("Fourier samples", np.real)):
        matrix, lam = KINDS[kind]
        result = certified(change(measure(matrix, picture(SIZE))), matrix, SIZE, "rof", lam)
        assert np.iscomplexobj(result.v) and not np.iscomplexobj(result.u)


@pytest.mark.parametrize(
    ("model", "make"),
    [
        (
            "rof",
            lambda: (
                pylops.Restriction(PIXELS, np.arange(0, PIXELS, 3), dtype=complex)
                @ pylops.signalprocessing.FFT2D(SIZE)
            ),
        ),
        ("huber", lambda: pylops.Smoothing2D((3, 3), SIZE)),
        ("tgv", lambda: pylops.MatrixMult(projections().astype("f4"), dtype="f4")),
        ("rof", lambda: pylops.Gradient(SIZE, kind="forward")),
    ],
)
def test_operators_of_pylops(model, make):
    operator = make()
    matrix = conic.as_matrix(lambda e: operator.matvec(e.ravel()), SIZE)
    certified(measure(matrix, picture(SIZE)), matrix, SIZE, model, 0.02, operator)


def test_an_operator_may_reuse_and_overwrite_arrays():
    matrix, lam = KINDS["binning"]
    outputs = np.empty(matrix.shape[0]), np.empty(PIXELS)

    def product(matrix, output):
        def apply(vector):
            output[:], vector[:] = matrix @ vector, np.nan
            return output

        return apply

    maps = {"matvec": product(matrix, outputs[0]), "rmatvec": product(matrix.T, outputs[1])}
    operator = types.SimpleNamespace(shape=matrix.shape, **maps)
    certified(measure(matrix, picture(SIZE)), matrix, SIZE, "rof", lam, operator)


def test_blur_as_an_operator_is_blur():
    f, matrix = picture(SIZE), conic.as_matrix(lambda e: ndimage.convolve(e, SKEWED), SIZE)
    direct = tvsolve.decompose(f, "rof", 0.005, blur=SKEWED)
    general = tvsolve.decompose(f, "rof", 0.005, operator=matrix, shape=SIZE)
    assert general.energy == pytest.approx(direct.energy, rel=2 * TOL)
    assert general.u.dtype == direct.u.dtype and general.v.shape == f.shape


@pytest.mark.parametrize(("gain", "scale"), [(1e-15, 1), (1e15, 1), (1e4, 1e-12), (-1, 1e6)])
def test_units_change_nothing(gain, scale):
    matrix, lam = KINDS["projections"]
    y = measure(matrix, picture(SIZE))
    plain = tvsolve.decompose(y, "rof", lam, operator=matrix, shape=SIZE)
    other = tvsolve.decompose(
        gain * scale * y, "rof", lam * gain**2 * scale, operator=gain * matrix, shape=SIZE
    )
    assert other.converged and other.energy == pytest.approx(scale * plain.energy, rel=2 * TOL)
    assert other.iterations <= 2 * plain.iterations


@pytest.mark.parametrize("level", [0.0, 0.7])
def test_a_constant_image_is_found_at_once(level):
    matrix = projections()
    result = tvsolve.decompose(
        matrix @ np.full(PIXELS, level), "tgv", 1, operator=matrix, shape=SIZE
    )
    assert result.converged and result.iterations == 0
    np.testing.assert_allclose(result.u, level, atol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rounding_is_not_taken_for_a_sight_of_the_mean(dtype):
    matrix = centred(rng().normal(size=(60, PIXELS))).astype(dtype)
    y = measure(matrix, picture(SIZE))
    assert abs(tvsolve.decompose(y, "rof", 1, operator=matrix, shape=SIZE).u.mean()) < 1e-4


def test_a_bound_on_the_operator_that_is_too_low_is_raised():
    """One detector of high gain is too few for a probe to show."""
    gains = np.ones(32 * 32)
    gains[[100, 101]], size = (3, -3), (32, 32)
    matrix = sp.diags(gains).tolil()
    matrix[100, 101] = -3
    y = measure(matrix, picture(size))
    result = tvsolve.decompose(y, "rof", 0.002, operator=matrix, shape=size)
    assert result.converged and result._start.tuning["raised"] > 1


@pytest.mark.slow
def test_paths_and_starts_save_calls():
    matrix, lams, calls = projections((24, 24)), np.geomspace(0.02, 0.04, 4), []
    operator = wrapped(matrix, matvec=lambda u: calls.append(0) or matrix @ u)
    y, options = measure(matrix, picture((24, 24))), {"operator": operator, "shape": (24, 24)}
    warm, warm_calls = list(tvsolve.path(y, "rof", lams, **options)), len(calls)
    cold = [tvsolve.decompose(y, "rof", lam, **options) for lam in lams]
    assert warm_calls < len(calls) - warm_calls
    np.testing.assert_allclose([r.energy for r in warm], [r.energy for r in cold], rtol=2 * TOL)
    again = tvsolve.decompose(y, "rof", lams[0], start=cold[0], **options)
    assert again.converged and again.iterations < cold[0].iterations
    fewer = options | {"operator": matrix.tocsr()[:-5]}
    for start in (cold[0], cold[0].u):  # from other measurements, and from a guess
        assert tvsolve.decompose(y[:-5], "rof", lams[0], start=start, **fewer).converged


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "gain"), [("Fourier", 1.0), ("projections", 300.0)])
def test_rules_choose_lam_in_the_units_of_the_data(kind, gain):
    size = (32, 32)
    u = ndimage.zoom(picture((8, 8)), 4, order=0).astype(float)
    matrix = gain * (fourier(size) if kind == "Fourier" else projections(size, 16))
    y, options = measure(matrix, u, 0.05), {"operator": matrix, "shape": size, "tol": 1e-3}
    sigma = 0.05 * (matrix @ u.ravel()).std()
    sure = tvsolve.choose(y, clean=u, **options)
    assert sure.selection.rule == "sure" and sure.selection.at_end is None
    assert tvsolve.quality(sure.result.u, u)["psnr"] > sure.curves["psnr"].max() - 0.7
    assert tvsolve.Rule("sure").prepare(y, "rof", **options).sigma == pytest.approx(sigma, rel=0.2)
    rule, lams = tvsolve.Rule("sure", sigma=sigma), [sure.result.lam]
    ((result, metrics),) = tvsolve.scored_path(y, "rof", lams, rule=rule, **options)
    reals = 1 + np.iscomplexobj(y)
    error = np.mean(np.abs(matrix @ (result.u - u).ravel()) ** 2) / reals
    assert metrics["sure"] == pytest.approx(error, abs=0.2 * sigma**2)
    v = tvsolve.choose(y, "rof", tvsolve.Rule("discrepancy", sigma=sigma), **options).result.v
    assert np.mean(np.abs(v) ** 2) / reals == pytest.approx(sigma**2, rel=0.05)


REAL, COMPLEX = rng().normal(size=(40, PIXELS)), fourier()


@pytest.mark.parametrize(
    ("matrix", "changes", "message"),
    [
        (REAL, {"rmatvec": None}, "has no rmatvec"),
        (REAL, {"rmatvec": lambda w: 4 * REAL.T @ w}, "is 4 times the adjoint"),
        (REAL, {"rmatvec": lambda w: -REAL.T @ w}, "is -1 times the adjoint"),
        (REAL, {"rmatvec": lambda w: 1.002 * REAL.T @ w}, "is 1.002 times the adjoint"),
        (REAL, {"rmatvec": lambda w: 1e-9 * REAL.T @ w}, "is 1e-09 times the adjoint"),
        (REAL, {"rmatvec": lambda w: np.linalg.pinv(REAL) @ w}, "not an inverse"),
        (REAL, {"rmatvec": lambda w: (REAL.T @ w) * (np.arange(PIXELS) > 0)}, "differ by"),
        (REAL, {"rmatvec": lambda w: 0 * REAL.T @ w}, "returns only zeros"),
        (REAL, {"rmatvec": lambda w: np.nan * REAL.T @ w}, "rmatvec returns NaN"),
        (COMPLEX, {"rmatvec": lambda w: COMPLEX.T @ w}, "lacks the complex conjugation"),
        (COMPLEX, {"rmatvec": lambda w: COMPLEX.conj().T @ w.real}, "drops the imaginary part"),
        (REAL, {"matvec": lambda u: REAL @ u + 1}, "not linear.*offset"),
        (REAL, {"matvec": lambda u: REAL @ u.clip(0)}, "not linear.*clipping"),
        (REAL, {"matvec": lambda u: np.inf * REAL @ abs(u) * 0}, "matvec returns NaN"),
        (0 * REAL, {}, "matvec returns only zeros"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_faulty_operator_is_told_what_is_wrong(matrix, changes, message):
    with pytest.raises(ValueError, match=message):
        tvsolve.decompose(
            np.ones(len(matrix)), "rof", 0.1, operator=wrapped(matrix, **changes), shape=SIZE
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": None}, "operator needs shape"),
        ({"operator": None}, "give operator too"),
        ({"shape": (10, 0)}, "each of shape"),
        ({"shape": (4, 5, 6)}, 'axes="zyx"'),
        ({"shape": (10, 10)}, r"as \(40, 100\)"),
        ({"operator": REAL.T}, "transpose it"),
        ({"operator": lambda u: u}, "LinearOperator"),
        ({"operator": types.SimpleNamespace(shape=REAL.shape, matvec=abs)}, "has no rmatvec"),
        (
            {"operator": types.SimpleNamespace(shape=REAL.shape, matvec=abs, rmatvec=abs)},
            "120 values",
        ),
        ({"f": np.full(40, np.inf)}, "infinite"),
        ({"f": np.full(40, np.nan)}, "no known value"),
        ({"lam": 0}, "above 0 with an operator"),
        ({"blur": SKEWED}, "takes the place of blur"),
        ({"tv_weight": np.zeros(SIZE)}, "above 0 with an operator"),
        ({"method": "chambolle"}, "use auto"),
        ({"shape": (1, *SIZE), "axes": "byx"}, "no axis b"),
        *[({"model": m}, "use one of huber, rof, tgv$") for m in ("tv_l1", "poisson", "denoise")],
    ],
)
def test_bad_arguments(changes, message):
    call = {"f": np.ones(40), "model": "rof", "lam": 0.1, "operator": REAL, "shape": SIZE}
    with pytest.raises(ValueError, match=message):
        tvsolve.decompose(**call | changes)


def test_what_needs_an_image_refuses_measurements():
    with pytest.raises(tvsolve.NotApplicableError, match="use sure or discrepancy"):
        tvsolve.choose(np.ones(40), "rof", "corr_min", operator=REAL, shape=SIZE)
    with pytest.raises(ValueError, match="layers takes no operator"):
        tvsolve.layers(np.ones(40), "rof", [0.1], operator=REAL, shape=SIZE)


def test_a_plug_in_keeps_its_own_parameter_called_shape(own_registry):
    @plugin.register
    class Shaped(plugin.PointwiseModel):
        name = "shaped"
        shape: str = "disc"

    choice = tvsolve.choose(picture(SIZE), "shaped", "discrepancy", [0.1], shape="square")
    assert choice.result.params == {"shape": "square"}
    assert tvsolve.decompose(picture(SIZE), "shaped", 0.1, shape="x").params == {"shape": "x"}


@pytest.mark.parametrize("lam", [0.01, 30.0])
@pytest.mark.parametrize("kind", ["zeros and ones", "blur"])
def test_steps_suit_a_strong_constant_and_a_lam_that_flattens(kind, lam):
    size = (32, 32)
    f, options = ndimage.zoom(picture((8, 8)), 4), {"blur": SKEWED}
    if kind != "blur":
        matrix = (rng().random((250, f.size)) < 0.5) / 16
        f, options = measure(matrix, f), {"operator": matrix, "shape": size}
    assert tvsolve.decompose(f, "rof", lam, max_iter=400, **options).converged
