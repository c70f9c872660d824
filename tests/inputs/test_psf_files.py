"""A PSF is sampled at each image's own pixel size, whether it is named or comes from a file."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import tvsolve
import tvsweep


def bell(sigma, shift=0):
    line = np.exp(-0.5 * ((np.arange(25) - 12 - shift) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def save(name, values, side=0.1, unit="um", depth=0.3):
    metadata = {"unit": unit} | ({"axes": "ZYX", "spacing": depth} if values.ndim == 3 else {})
    options = {"imagej": True, "resolution": (1 / side,) * 2, "metadata": metadata}
    tifffile.imwrite(name, values.astype("f4"), **(options if side != 1 else {}))


@pytest.fixture
def clean(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = tvsweep.sample("shapes", 64)
    noise = np.random.default_rng(0).normal(0, 0.005, scene.shape)
    save("f.tif", ndimage.convolve(scene, bell(1.5)) + noise)
    return scene


PSFS = {
    "FFT order": (np.fft.ifftshift(bell(1.5)), 0.1, "um"),
    "centre": (bell(1.5, 3.4), 0.1, "um"),
    "0.5 × 0.5 times": (bell(3), 50, "nm"),
}


@pytest.mark.parametrize("fault", PSFS)
def test_the_job_puts_a_psf_right_and_a_model_warns(cli, clean, fault):
    save("true.tif", bell(1.5))
    save("k.tif", *PSFS[fault])
    assert "warning" not in cli("deblur", "f.tif", "--psf", "true.tif", "--out", "true")[1]
    code, said = cli("deblur", "f.tif", "--psf", "k.tif")
    assert code == 0 and fault in said
    errors = [np.std(tifffile.imread(f"{out}/f.tif") - clean) for out in ("deblurred", "true")]
    assert errors[0] < 1.1 * errors[1] < 0.5 * np.std(tifffile.imread("f.tif") - clean)
    code, said = cli("decompose", "f.tif", "--lam", 0.01, "model.blur=k.tif", "solver.tol=0.1")
    assert (code, said.count("warning"), fault in said) == (0, 1, True)


@pytest.mark.parametrize("side", [0.1, 1], ids=["stated", "unstated"])
def test_a_psf_shrinks_with_its_image(plan, clean, side):
    save("k.tif", bell(3), side)
    made = plan("model=deblur,rof", "model.blur=k.tif", "image.shrink=2", images="f.tif")
    kernels = {chain.model: np.array(chain.params["blur"]) for chain in made.chains}
    offsets = np.arange(len(kernels["deblur"])) - len(kernels["deblur"]) // 2
    assert np.sqrt(kernels["deblur"].sum(axis=0) @ offsets**2) == pytest.approx(1.52, abs=0.01)
    assert kernels["rof"].shape == (25, 25)
    assert [any(word in w for w in made.warnings) for word in ("was resampled", "ruins")] == [1, 1]


def test_a_named_psf_follows_each_image_s_spacing_and_unit(plan, clean):
    save("nm.tif", clean, 200, "nm")
    save("stack.tif", np.stack([clean] * 4))
    images = ["f.tif", "nm.tif", "stack.tif"]
    made = plan(
        "degrade=blur", "degrade.kernel=confocal:1.2:520", "image.volume=true", images=images
    )
    spacings = [(0.1, 0.1), (0.2, 0.2), (0.3, 0.1, 0.1)]
    for chain, spacing in zip(made.chains, spacings, strict=True):
        layout = {"axes": "zyx"[-len(spacing) :], "spacing": spacing}
        expected = tvsolve.blur_kernel("confocal:1.2:520", **layout)
        np.testing.assert_allclose(chain.params["blur"], expected, atol=1e-9)


@pytest.mark.parametrize("name", ["gaussian:1:1.5:1.5", "widefield:1.2:520"])
def test_the_job_takes_a_stack_as_a_volume_for_a_named_psf(cli, clean, name):
    sharp = np.stack([np.roll(clean[:32, :32], 2 * z, 0) for z in range(6)])
    f = tvsolve.blur(sharp, name, axes="zyx", spacing=(0.3, 0.1, 0.1))
    save("stack.tif", f + np.random.default_rng(0).normal(0, 0.005, f.shape))
    assert cli("deblur", "stack.tif", "--psf", name, "model.border=reflect")[0] == 0
    assert np.std(tifffile.imread("deblurred/stack.tif") - sharp) < 0.7 * np.std(f - sharp)


def test_a_named_psf_needs_a_spacing(cli, plan):
    code, said = cli("deblur", "camera:32", "--psf", "widefield:1.4:520")
    assert code == 2 and "image.spacing=[0.1,0.1]" in said
    made = plan("model.blur=widefield:1.4:520", "image.spacing=[0.1,0.1]")
    expected = tvsolve.blur_kernel("widefield:1.4:520", spacing=(0.1, 0.1))
    np.testing.assert_allclose(made.chains[0].params["blur"], expected)
