"""The public figures hold the store's numbers and pixels."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import tvsweep
from report.support import AWKWARD_NAMES, chain_of, noise
from tvsweep import plots

GREY = {"image": "grey"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def lines(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def pictures(figure):
    return [(axes.get_title(), axes.images[0].get_array()) for axes in figure.axes if axes.images]


def test_curves(noisy):
    figure = plots.curves(tvsweep.open(noisy))
    assert [axes.get_ylabel() for axes in figure.axes] == ["corr(u, v)", "PSNR (dB)"] * 2
    axes, chain = figure.axes[3], chain_of(noisy, image="grey", model="tv_l1")
    assert axes.get_title() == "grey, gaussian sigma=0.1"
    assert lines(axes)["tv_l1"] == approx(np.c_[chain.lam, chain.psnr])
    diamonds = [line.get_xydata()[0] for line in axes.lines if line.get_marker() == "D"]
    assert diamonds[1][1] == float(chain.psnr.max())
    [axes] = plots.curves(noisy, "tv", against="v_l2", where=GREY | {"model": "tv_*"}).axes
    assert lines(axes)["tv_l1"] == approx(np.c_[chain.v_l2, chain.tv])


def test_decomposition_at_given_values(noisy):
    figure = plots.decomposition(noisy, [0.011, 9], gain=2, where=GREY | {"model": "rof"})
    chain = chain_of(noisy, image="grey", model="rof")
    expected = [chain.f, chain.u[0], chain.u[-1], 0.5 + 2 * chain.v[0], 0.5 + 2 * chain.v[-1]]
    for (_, shown), values in zip(pictures(figure), expected, strict=True):
        np.testing.assert_allclose(shown, 255 * values.clip(0, 1), atol=0.501)


def test_decomposition_at_equal_norms(noisy):
    figure = plots.decomposition(noisy, match="norm", where=GREY | {"model": ["tv_l1", "rof"]})
    l1, rof = (chain_of(noisy, image="grey", model=model) for model in ("tv_l1", "rof"))
    norm = l1.v_l2.values[l1.selected.values]
    nearest = rof.lam.values[np.abs(np.log(rof.v_l2.values / norm)).argmin()]
    _, first, second, *_ = (title for title, _ in pictures(figure))
    assert first.startswith("u: tv_l1")
    assert first.endswith("(selected)")
    assert f"λ = {nearest:.4g}" in second


def test_convergence(noisy):
    figure = plots.convergence(noisy, 0.01, where=GREY | {"model": "rof"})
    solve = (
        chain_of(noisy, image="grey", model="rof")
        .isel(lam=0)
        .to_dataset()
        .dropna("check", subset=["history_gap"])
    )
    for axes, against in zip(figure.axes, ("iteration", "seconds"), strict=True):
        expected = np.c_[solve[f"history_{against}"], solve.history_gap]
        assert lines(axes)["rof, λ = 0.01"] == approx(expected)


def test_differences(quick):
    a, b = quick("seed=0,1", name="a"), quick("seed=0,1", "solver.tol=0.3", name="b")
    row = tvsweep.compare(a, b).set_index("metric").loc["psnr"]
    axes = plots.differences(a, b).axes[0]
    assert axes.get_xlabel() == "Δ PSNR (dB)"
    assert axes.lines[1].get_xdata() == approx([row.difference])
    assert axes.collections[0].get_segments()[0][:, 0] == approx([row.low, row.high])


def test_a_name_with_dollars_is_not_read_as_a_formula(quick):
    out = quick("select=none", images={AWKWARD_NAMES[-1][:4]: noise(8, 8)})
    for figure in (plots.curves(out, ["corr", "sure"]), plots.decomposition(out)):
        figure.savefig(io.BytesIO(), dpi=30)
    assert "(none selected)" in figure.axes[1].get_title()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: plots.curves(out, "pnsr"), "Did you mean psnr"),
        (lambda out: plots.curves(out, where={"image": "cat"}), "Choose from: colour, grey"),
        (lambda out: plots.curves(tvsweep.table(out)), "DataFrame is not a sweep"),
        (lambda out: plots.decomposition(out), "2 inputs"),
        (lambda out: plots.decomposition(out, -1, where=GREY), "lam=-1"),
        (lambda out: plots.decomposition(out, match="equal"), "match='equal'"),
    ],
)
def test_bad_arguments(noisy, call, message):
    with pytest.raises(tvsweep.InputError, match=message):
        call(noisy)
