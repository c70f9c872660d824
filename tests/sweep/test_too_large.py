"""An image that is too large is refused from its header, with advice that its model can follow."""

import tracemalloc

import numpy as np
import pytest
from PIL import Image

from tvsweep import InputError
from tvsweep._planning import capacity, make_plan


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(capacity, "machine_memory", lambda: 10**7)


@pytest.fixture
def npy(tmp_path):
    def write(*shape):
        np.lib.format.open_memmap(path := tmp_path / "big.npy", "w+", np.float32, shape)
        return path

    return write


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((3000, 3000), ["run", "--dry-run", "model=tgv"]),
        ((3000, 3000), ["run", "--dry-run", "model=meyer"]),
        ((100, 300, 300), ["run", "--dry-run", "model=tgv", "image.axes=zyx"]),
        ((3000, 3000), ["decompose", "--model", "tgv"]),
    ],
)
def test_the_refusal_reads_no_pixels(cli, npy, shape, words):
    cli(words[0], npy(*[side // 10 for side in shape]), *words[1:], "limits.pixels=9")  # imports
    tracemalloc.start()
    try:
        code, text = cli(words[0], npy(*shape), *words[1:])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert code == 2 and "of memory" in text and "solver.tile" not in text
    assert peak < 4 * np.prod(shape) / 4


def test_the_header_counts_channels_crops_and_shrinking(npy):
    colour = npy(200, 200, 3)  # 7 MB for each channel
    with pytest.raises(InputError, match=r"big.npy: one tgv solve needs about 21.1 MB"):
        make_plan(colour, ["model=tgv"])
    for remedy in ("image.grey=true", "image.crop=100", "image.shrink=2", "cluster=slurm"):
        assert make_plan(colour, ["model=tgv", remedy]).chains
    assert make_plan(colour, ["model=tgv", "limits.check_memory=false"]).chains


def test_a_model_that_is_skipped_for_an_image_does_not_refuse_it(npy):
    plan = make_plan([npy(10, 100, 100)], ["model=rof,besov_l1", "image.axes=zyx"])
    assert [chain.model for chain in plan.chains] == ["rof"]


@pytest.mark.parametrize("limit", ["limits.pixels=10000", "limits.check_memory=true"])
@pytest.mark.parametrize(
    ("words", "has_tiles"),
    [
        (["model=rof"], True),
        (["model=tgv"], False),
        (["model=rof", "model.blur=gaussian:1"], False),
        (["model=rof", "degrade=blur"], False),
        (["model=tgv", "image.shrink=1.1"], False),
    ],
)
def test_tiles_are_advised_only_where_they_exist(npy, limit, words, has_tiles):
    with pytest.raises(InputError, match=r"over the limit|of memory") as refusal:
        make_plan(npy(600, 600), [*words, limit])
    assert ("solver.tile" in str(refusal.value)) == has_tiles


def test_a_file_that_is_decoded_whole_is_refused_alike(tmp_path):
    Image.new("L", (600, 600)).save(path := tmp_path / "big.png")
    with pytest.raises(InputError, match=r"63.4 MB of memory.*\nUse image.shrink"):
        make_plan(path, ["model=tgv"])
    with pytest.raises(InputError, match=r"over the limit of 10,000.\nRaise it"):
        make_plan(path, ["limits.pixels=10000"])
