"""The plug-in in a real napari, which finds it by its manifest. Run by `make test-napari`."""

import threading

import numpy as np
import pytest
import tifffile
from napari.plugins import _initialize_plugins
from qtpy.QtCore import QTimer

import napari
import tvsolve
import tvsweep
from tvsweep._napari import reader, widget
from tvsweep._store.unpacked import Unpacked

LAMS = [0.02, 0.05, 0.3]
GRID = "lam.values=[0.02,0.05,0.3]"
PATIENCE_MS = 120_000


def noisy(*shape, channels=()):
    step = 60.0 + 100 * (np.arange(shape[-1]) > shape[-1] // 2)
    step = step[:, None] if channels else step
    return np.random.default_rng(0).normal(step, 8, (*shape, *channels)).astype(np.uint8)


@pytest.fixture
def viewer(qtbot):
    _initialize_plugins()
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def form(viewer):
    return viewer.window.add_plugin_dock_widget("tvsweep", "Jobs")[1]


@pytest.fixture
def run(form, qtbot):
    """Fill in the form, press its button, and wait for what it then says."""

    def press(job, **fields):
        form.job.value = job
        for name, text in fields.items():
            form.fields[name].value = text
        form.run.native.click()
        qtbot.waitUntil(lambda: form.run.enabled, timeout=PATIENCE_MS)
        return form.status.value

    return press


def only_chain(out):
    (chain,) = tvsweep.open(out)["chains"].values()
    return chain


def test_the_slider_goes_through_lam_and_starts_at_the_selected(viewer, sweep, qtbot):
    done = sweep({"step": noisy(40, 56)}, GRID, "select=sure")
    chain = only_chain(done)
    viewer.open(done.out, plugin="tvsweep")
    u, v, f = (viewer.layers[name] for name in ("u: rof, step", "v: rof, step", "f: step"))
    assert viewer.dims.axis_labels == ("λ", "y", "x")
    assert [layer for layer in viewer.layers if layer.visible] == [u]
    for layer, name in ((u, "u"), (v, "v"), (f, "f")):
        np.testing.assert_array_equal(layer.data, chain[name])
    selected = int(chain["selected"].argmax("lam"))
    assert viewer.dims.current_step[0] == selected
    assert viewer.canvas.overlays.text.text == f"λ = {LAMS[selected]} (selected)"
    viewer.dims.set_current_step(0, 2)
    assert viewer.canvas.overlays.text.text == "λ = 0.3"
    assert u.get_value((2, 9, 9), world=True) == chain["u"][2, 9, 9]
    canvas = viewer.screenshot(flash=False)[..., 0]
    row, width = canvas[len(canvas) // 2], canvas.shape[1]
    assert row[width * 3 // 5] > row[width * 2 // 5] + 100  # the step is drawn
    viewer.layers.clear()
    assert not viewer.canvas.overlays.text.visible


def test_only_the_picture_in_view_is_read(viewer, sweep, monkeypatch):
    done = sweep("stripes:24", "model=rof,huber", "lam.num=9")
    read, picture = set(), Unpacked.picture

    def spy(files, name, slot, region):
        read.add((id(files), name, slot))
        return picture(files, name, slot, region)

    monkeypatch.setattr(Unpacked, "picture", spy)
    viewer.open(done.out, plugin="tvsweep")
    assert 1 <= len(read) <= 3 and len({files for files, *_ in read}) == 1


def test_a_volume_keeps_its_spacing_beside_pictures_of_any_channels(viewer, sweep, tmp_path):
    about = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(
        tmp_path / "a.tif", noisy(5, 12, 16), imagej=True, resolution=(4, 4), metadata=about
    )
    done = sweep(tmp_path / "a.tif", GRID, "image.volume=true")
    sweep({"b": noisy(12, 16, channels=[3]), "c": noisy(12, 16, channels=[2])}, GRID)
    viewer.open(f"{done.out}/results.zarr", plugin="tvsweep")
    volume, colour, pair = (viewer.layers[f"u: rof, {name}"] for name in "abc")
    assert volume.axis_labels == colour.axis_labels == ("λ", "c", "z", "y", "x")
    assert list(volume.scale) == [1, 1, 2, 0.25, 0.25] and str(volume.units[-1]) == "micrometer"
    assert volume.data.shape == (3, 1, 5, 12, 16)
    assert colour.rgb and colour.data.shape == (3, 1, 1, 12, 16, 3)
    stored = tvsweep.open(done)["chains"][pair.metadata["chain"]]["u"]
    np.testing.assert_array_equal(pair.data[:, :, 0], stored.transpose("lam", "channel", ...))


def test_solves_without_pictures_are_left_off_the_slider(viewer, sweep, tmp_path):
    done = sweep({"step": noisy(40, 56)}, GRID, "select=sure", "store.arrays=selected")
    viewer.open(done.out, plugin="tvsweep")
    chain, u = only_chain(done), viewer.layers["u: rof, step"]
    np.testing.assert_array_equal(u.data, chain["u"][chain["selected"].values])
    assert viewer.canvas.overlays.text.text.endswith("(selected)")
    bare = sweep("stripes:8", GRID, "store.arrays=none", out=tmp_path / "bare")
    with pytest.raises(tvsweep.InputError, match="no pictures"):
        viewer.open(bare.out, plugin="tvsweep")


def test_a_chain_beyond_the_first_few_is_opened_by_its_folder(viewer, sweep, monkeypatch):
    done = sweep(["stripes:8", "stripes:9"], GRID, "store.packed=true")
    monkeypatch.setattr(reader, "_MOST_CHAINS", 1)
    with pytest.warns(UserWarning, match="first 1 of 2 chains"):
        first = viewer.open(done.out, plugin="tvsweep")
    (other,) = set(tvsweep.open(done)["chains"]) - {first[0].metadata["chain"]}
    second = viewer.open(f"{done.out}/results.zarr/chains/{other}", plugin="tvsweep")
    assert [layer.data.shape[-1] for layer in first + second] == [8] * 3 + [9] * 3


def test_other_folders_are_left_to_other_readers(tmp_path):
    assert reader.reader_for(str(tmp_path)) is None


def test_every_job_gives_what_its_function_gives(viewer, form, run):
    f = noisy(48, 48)
    viewer.add_image(f, name="a")
    jobs = [name for name, info in tvsolve.models().items() if info.is_job]
    assert list(form.job.choices) == jobs and len(jobs) >= 3
    for job in jobs:
        needed = {"psf": "gaussian:1"} if job == "deblur" else {}
        expected = getattr(tvsolve, job)(f, strength=2, **needed)
        assert run(job, strength="2", **needed) == expected.recipe
        np.testing.assert_array_equal(viewer.layers[f"u: {job}, a"].data, expected.u)
        np.testing.assert_array_equal(viewer.layers[f"v: {job}, a"].data, expected.v)


def test_the_window_answers_while_a_job_runs(viewer, form, run, monkeypatch):
    answered, denoise = threading.Event(), tvsolve.denoise

    def waiting(f, **options):
        assert answered.wait(PATIENCE_MS / 1000)
        return denoise(f, **options)

    viewer.add_image(noisy(24, 24), name="a")
    monkeypatch.setattr(tvsolve, "denoise", waiting)
    form.fields.clear()
    QTimer.singleShot(0, lambda: form.run.enabled or answered.set())
    run("denoise")
    assert "u: denoise, a" in viewer.layers


def test_a_result_lies_on_the_slice_or_the_volume_that_was_solved(viewer, form, run):
    f = noisy(3, 6, 20, 24)
    placing = {"scale": (5, 2, 0.5, 0.5), "translate": (10, 0, 7, 0), "colormap": "green"}
    image = viewer.add_image(f, name="a", axis_labels=tuple("tzyx"), **placing)
    viewer.dims.current_step = (2, 4, 0, 0)
    assert form.axes.value == "zyx"
    run("denoise")
    u = viewer.layers[-1]
    np.testing.assert_allclose(u.data[0], tvsolve.denoise(f[2], axes="zyx", spacing=(4, 1, 1)).u)
    assert u.data_to_world((0, 1, 2, 3)) == image.data_to_world((2, 1, 2, 3))
    assert (u.colormap.name, u.contrast_limits) == ("green", image.contrast_limits)
    form.axes.value = "yx"
    run("denoise")
    np.testing.assert_array_equal(viewer.layers[-1].data[0, 0], tvsolve.denoise(f[2, 4]).u)
    assert viewer.layers[-1].data_to_world((0, 0, 2, 3)) == image.data_to_world((2, 4, 2, 3))


def test_the_spacing_is_in_micrometres_or_unknown(viewer):
    f = noisy(4, 8, 8)
    layer = viewer.add_image(f, scale=(0.002, 500, 500), units=("mm", "nm", "nm"))
    assert widget._spacing(layer, "zyx") == pytest.approx([2, 0.5, 0.5])
    assert widget._spacing(layer, "tyx") == pytest.approx([0.5, 0.5])
    viewer.layers.clear()
    assert widget._spacing(viewer.add_image(f), "zyx") is None


def test_colours_are_solved_together_and_without_alpha(viewer, run):
    f = noisy(40, 40, channels=[4])
    viewer.add_image(f, rgb=True)
    run("denoise")
    assert viewer.layers[-1].rgb
    np.testing.assert_array_equal(viewer.layers[-1].data, tvsolve.denoise(f[..., :3]).u)


def test_a_layer_of_the_same_scale_can_be_the_psf(viewer, run):
    f, bead = noisy(32, 32), np.pad(np.outer([1.0, 2, 1], [1, 2, 1]), 3)
    viewer.add_image(f)
    layer = viewer.add_image(bead, name="bead", scale=(2, 2))
    assert "another scale" in run("deblur", psf="bead")
    layer.scale = (1, 1)
    run("deblur")
    np.testing.assert_array_equal(viewer.layers[-1].data, tvsolve.deblur(f, bead).u)


def test_bad_input_is_explained_in_the_form(viewer, form, run):
    assert "no image" in run("denoise")
    viewer.add_image(noisy(4, 16, 16))
    assert "needs psf" in run("deblur")
    assert "strength" in run("denoise", strength="-1")
    viewer.dims.roll()
    assert "Roll them back" in run("denoise", strength="")
    form.axes.value = "tzyx"
    assert "do not fit" in run("denoise")
    assert len(viewer.layers) == 1
