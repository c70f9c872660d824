"""`tvsweep export`, read back by other libraries."""

import csv
import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

import tvsweep
from report.support import chain_of, noise
from tvsweep._cli import main
from tvsweep._results.export import write_table


def export(*arguments):
    return main(["export", *map(str, arguments)])


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_tables_read_back_exactly(noisy, tmp_path, form):
    assert export(noisy, "--out", tmp_path, "--format", form, "--no-images") == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"selected.{form}", f"table.{form}"]
    rows = tvsweep.table(noisy)
    for name, expected in (("table", rows), ("selected", rows[rows.selected])):
        path = tmp_path / f"{name}.{form}"
        read = pd.read_csv(path, engine="pyarrow") if form == "csv" else pd.read_parquet(path)
        pd.testing.assert_frame_equal(
            *(
                t.sort_values(["chain", "lam"], ignore_index=True).fillna(np.nan)
                for t in (read, expected)
            ),
            check_dtype=False,
            check_exact=True,
        )


def test_the_selected_images(noisy, tmp_path):
    assert export(noisy, "--out", tmp_path, "--only", "image=colour") == 0
    assert len(list((tmp_path / "images").iterdir())) == 2 * 3 * 2
    for row in pd.read_csv(tmp_path / "selected.csv").itertuples():
        solve = chain_of(noisy, chain=row.chain).sel(lam=row.lam, method="nearest")
        for part, offset in (("f", 0), ("u", 0), ("v", 0.5)):
            stem = tmp_path / "images" / f"{row.chain}_{part}"
            assert np.array_equal(tifffile.imread(f"{stem}.tif"), solve[part])
            expected = 255 * np.clip(solve[part].values + offset, 0, 1)
            np.testing.assert_allclose(Image.open(f"{stem}.png"), expected, atol=0.501)


def test_sixteen_bits_are_kept(quick):
    out = quick(images=(65535 * noise(12, 12)).astype(np.uint16))
    assert export(out) == 0
    assert {Image.open(path).mode for path in (out / "export/images").glob("*.png")} == {"I;16"}


def test_names_stay_text_in_a_spreadsheet(quick, tmp_path):
    formulas = ["=1+1", "+1", "-2+3", "@SUM(A1)"]
    plain = ["a;=1+1", 'é, "猫"']
    images = {name: noise(6, 6, seed=n) for n, name in enumerate([*formulas, *plain])}
    out = quick("lam.values=[0.1]", images=images)
    for name in ("t.csv", "t.parquet"):
        assert export(out, "--out", tmp_path / name) == 0
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    lines = (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    for delimiter in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
    assert {row["image"] for row in csv.DictReader(lines)} == {*(f"'{f}" for f in formulas), *plain}
    assert set(pd.read_parquet(tmp_path / "t.parquet").image) == set(images)


def test_a_setting_of_mixed_types_and_a_negative_number(tmp_path):
    table = pd.DataFrame({"frequency": ["auto", 0.123456789, None], "corr": [-0.5, 0.1, 0.2]})
    for name, read in (("t.parquet", pd.read_parquet), ("t.csv", pd.read_csv)):
        write_table(table, tmp_path / name)
        back = read(tmp_path / name)
        assert list(back.frequency.fillna("")) == ["auto", "0.123456789", ""]
        assert list(back["corr"]) == [-0.5, 0.1, 0.2]


def test_what_has_no_images_is_said_and_leaves_no_stale_ones(quick, capsys):
    out = quick()
    assert export(out) == 0
    assert len(list((out / "export/images").iterdir())) == 6
    tvsweep.select(out, "none")
    quick("store.arrays=none", images="brick:12")
    assert export(out) == 0
    assert list((out / "export/images").iterdir()) == []
    printed = capsys.readouterr().out
    assert "No images for 1 chain: no λ is selected" in printed
    assert "No images for 1 chain: the selected λ's pictures were not stored" in printed


def test_a_damaged_picture_is_named_and_the_rest_is_written(quick, capsys):
    out = quick("seed=0,1")
    broken, sound = sorted((out / "results.zarr/chains").glob("camera*"))
    shutil.rmtree(broken / "u")
    assert export(out) == 1
    assert broken.name in capsys.readouterr().err
    assert {path.name[:-6] for path in (out / "export/images").iterdir()} == {sound.name}


def test_bad_arguments(noisy, tmp_path, capsys):
    (tmp_path / "file").touch()
    for arguments, message in [
        (["--out", tmp_path / "t.csv", "--format", "parquet"], "not a parquet file"),
        (["--out", tmp_path / "t.xlsx"], "Use .csv or .parquet"),
        (["--out", noisy / "results.zarr/x"], "outside it"),
        (["--out", tmp_path / "file"], "Choose another --out"),
    ]:
        assert export(noisy, *arguments) == 2
        assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
