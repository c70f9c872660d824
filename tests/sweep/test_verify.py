"""`verify` passes every sound store, catches every harm, and a run then mends what it found."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import tvsweep
from sweep.support import assert_certified, chain_folder, grid
from tvsweep._results.checks import check_chain, check_input
from tvsweep._store import Store

NOISY = ("stripes:12", "degrade=gaussian", grid([0.03, 0.1]))
QUICK = ("lam.num=2", "solver.max_iter=30", "select=none")
RANDOM = np.random.default_rng(0)
HOLED = np.where(RANDOM.random((13, 10, 1)) < 0.1, np.nan, RANDOM.random((13, 10, 3)))
KINDS = {
    "missing": (HOLED, "model=rof,huber,tv_l1,poisson", "degrade=gaussian", "degrade.clip=true"),
    "volume": ("cells:8x9x10", "model=rof,osv", "image.spacing=[2,1,1]", "degrade=gaussian"),
    "blur": (
        "stripes:13x10",
        "degrade=blur_gaussian",
        "degrade.kernel=[[1,2],[0,4]]",
        "bounds=[0,1]",
    ),
    "tiles": ("stripes:20x37", "degrade=gaussian", "solver.tile=16", "store.packed=true"),
}
PARAMETERS = ("model=tv_l1,besov_l1,tv_gabor", "model.alpha=0.02", "model.invariant=true")


def counts(out, cli):
    code, text = cli("verify", out.out)
    assert code == 0, text
    return [int(word.strip(".")) for word in text.split() if word.strip(".").isdigit()][1:4]


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_store_passes_with_all_its_energies(sweep, cli, monkeypatch, kind):
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 300 if kind == "tiles" else 2**22)
    with pytest.warns(UserWarning) if kind == "missing" else np.errstate():
        out = sweep(*KINDS[kind], *QUICK)
    assert counts(out, cli) == [out.solved] * 3


@pytest.mark.slow
@pytest.mark.parametrize("image", ["stripes:13x18", "mosaic:11"])
def test_every_model_passes(sweep, cli, image):
    sweep(image, "degrade=gaussian", "degrade.clip=true", "model=glob(*)", *QUICK)
    out = sweep(image, "degrade=gaussian", *PARAMETERS, "model.angle=30", *QUICK)
    solves, pictures, energies = counts(out, cli)
    assert solves == pictures > energies >= 2 * 16


@pytest.mark.parametrize("packed", [False, True])
def test_a_flipped_byte_or_a_lost_file_is_caught_anywhere(sweep, packed):
    out = sweep(*NOISY, f"store.packed={packed}", metrics={"m": lambda u, f, clean: u.max()})
    store = Store.open(out)

    def is_sound():
        found = check_chain(store, chain_folder(out).name, {})
        inputs = (check_input(store, name, None) for name in store.input_names())
        return store.root_is_sound() and not (found.faults or found.bad_solves or any(inputs))

    assert is_sound()
    for path in [path for path in Path(out, "results.zarr").rglob("*") if path.is_file()]:
        data = bytearray(sound := path.read_bytes())
        data[len(data) // 2] ^= 0x01
        path.write_bytes(data)
        assert not is_sound(), path
        path.unlink()
        assert not is_sound(), path
        path.write_bytes(sound)


def change(array, index, by):
    values = array[:]
    values[index] += by
    array[:] = values


def energy(chain):
    is_packed = "records" in chain
    array = chain["records" if is_packed else "energy"]
    change(array, (array.attrs["rows"]["energy"], 1) if is_packed else 1, 1e-3)


def u_of_the_same_size(chain):
    """Two λ change places, and their records of size with them: only the numbers can tell."""
    chain["u"][:] = chain["u"][:][::-1]
    if "stored_bytes" in chain:
        chain["stored_bytes"][:] = chain["stored_bytes"][:][::-1]


HARMS = {
    "u": (lambda root, chain: change(chain["u"], (1, 5, 5), 0.01), "at λ = 0.1: ", 1),
    "u of the same size": (lambda root, chain: u_of_the_same_size(chain), "at λ = 0.03: ", 2),
    "energy": (lambda root, chain: energy(chain), "energy is stored as", 1),
    "image": (lambda root, c: change(root["inputs"][c.attrs["source"]]["f"], 0, 0.1), "digest", 0),
    "noise": (lambda root, c: change(root["inputs"][c.attrs["input"]]["f"], 0, 0.1), "Input", 0),
}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("harm", HARMS)
def test_a_change_with_sound_checksums_is_named_and_mended(sweep, cli, harm, packed):
    out, (do, words, solves) = sweep(*NOISY, f"store.packed={packed}"), HARMS[harm]
    root = zarr.open_group(Path(out, "results.zarr"), mode="r+")
    do(root, root["chains"][chain_folder(out).name])
    for _ in range(2):
        code, text = cli("verify", out.out)
        assert code == 1 and words in text and chain_folder(out).name in text
    assert sweep(*NOISY).solved == solves
    assert cli("verify", out.out)[0] == 0
    assert_certified(out)


def test_a_changed_attribute_or_a_lost_chain_is_mended(sweep, cli):
    document = chain_folder(out := sweep(*NOISY)) / "zarr.json"
    document.write_text(document.read_text().replace('"seed": 0', '"seed": 1'))
    assert "its attributes are damaged" in cli("verify", out.out)[1]
    assert sweep(*NOISY).solved == 0 and set(tvsweep.table(out).seed) == {0}
    assert cli("verify", out.out)[0] == 0
    shutil.rmtree(chain_folder(out))
    assert "it is missing" in cli("verify", out.out)[1]


def test_an_edit_since_the_last_run_is_found_without_running_it(sweep, cli, tmp_path):
    source = "import tvsweep\ntvsweep.register_metric('m', lambda u, f, clean: u.max())\n"
    (plugin := tmp_path / "mine.py").write_text(source)
    out = sweep(*NOISY, plugins=[plugin])
    plugin.write_text(f"{source}# a comment\n")
    assert cli("verify", out.out)[0] == cli("verify", out.out, "--plugin", plugin)[0] == 0
    plugin.write_text(f"{source}raise SystemExit('it ran')\n")
    code, text = cli("verify", out.out)
    assert code == 1 and "mine.py has changed since" in text and "it ran" not in text
    plugin.write_text(source.replace("max", "min"))
    assert "The metric m has changed" in cli("verify", out.out, "--plugin", plugin)[1]
