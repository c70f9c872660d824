"""A store on S3, against a moto server on loopback."""

import subprocess
import sys
import warnings
from pathlib import Path

import boto3
import numpy as np
import pytest
import s3fs
import xarray as xr

import tvsweep
from sweep.support import LAMS, assert_agree, free_port, grid, python_process, wait_for
from tvsweep._store.backend import open_folder
from tvsweep._store.lock import locked


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    import socket

    port = free_port()
    nowhere = str(tmp_path_factory.mktemp("aws") / "absent")
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": nowhere,
        "AWS_SHARED_CREDENTIALS_FILE": nowhere,
        "NO_PROXY": "127.0.0.1",
    }

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with (
        pytest.MonkeyPatch.context() as patch,
        python_process("-m", "moto.server", "-H", "127.0.0.1", "-p", port, **quiet),
    ):
        for name, value in settings.items():
            patch.setenv(name, value)
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        s3fs.S3FileSystem.clear_instance_cache()
        wait_for(answers)
        yield boto3.Session().resource("s3").create_bucket(Bucket="lab")
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.mark.slow
def test_a_sweep_on_s3_is_cut_resumed_mended_and_read(bucket, sweep, tmp_path):
    url, asked = "s3://lab/my sweep", ("stripes:12", grid(), "degrade=gaussian")
    out = sweep(*asked, "cluster=local", "cluster.workers=2", out=url, report=True)
    assert (out.out, out.solved) == (url, len(LAMS))
    keys = [entry.key for entry in bucket.objects.all()]
    assert {"my sweep/config.yaml", "my sweep/report.html"} <= set(keys)
    assert not [key for key in keys if ".tvsweep" in key and not key.endswith("/complete")]
    (chunk,) = [key for key in keys if key.endswith("u/c.2.0.0")]
    bucket.put_object(Key=chunk, Body=b"cut short")
    assert sweep(*asked, out=url).solved == 1
    assert_agree(out, sweep(*asked, out=tmp_path / "reference"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        tree = xr.open_datatree(f"{url}/results.zarr", engine="zarr", consolidated=False)
    (chain,) = tree["chains"].values()
    np.testing.assert_array_equal(chain["energy"], tvsweep.table(url).energy)


def test_s3_refuses_what_a_disk_refuses(bucket, sweep):
    bucket.put_object(Key="theirs/data.csv", Body=b"1,2")
    with pytest.raises(tvsweep.InputError, match="not a sweep's"):
        sweep("stripes:8", out="s3://lab/theirs")
    with locked(open_folder("s3://lab/busy")), pytest.raises(tvsweep.InputError, match="Another"):
        sweep("stripes:8", out="s3://lab/busy")
    with pytest.raises(tvsweep.InputError, match="bucket"):
        sweep("stripes:8", out="s3://no-such-place/x")


@pytest.mark.slow
def test_a_zarr_on_s3_is_an_input(bucket, sweep, cli, tmp_path):
    values, url = np.random.default_rng(0).integers(0, 900, (2, 8, 12)), "s3://lab/in/a.zarr"
    xr.Dataset({"a": (("t", "y", "x"), values)}).to_zarr(local := tmp_path / "a", zarr_format=2)
    for file in filter(Path.is_file, local.rglob("*")):
        bucket.upload_file(str(file), f"in/a.zarr/{file.relative_to(local)}")
    np.testing.assert_array_equal(tvsweep.load(url), values)
    out = sweep(url, "lam=0.1")
    assert out.solved == 2 and url in (Path(out.out) / "config.yaml").read_text()
    assert cli("decompose", url, "--lam", "0.1", "--like-input", "--out", tmp_path)[0] == 0
    u, v = (xr.open_zarr(tmp_path / f"a_rof_{p}.zarr", consolidated=False)["a"] for p in "uv")
    np.testing.assert_allclose(u + v, values, atol=0.01)
    assert cli("denoise", url, "--out", tmp_path / "job")[0] == 0
    assert tvsweep.load(tmp_path / "job/a.zarr").shape == values.shape
    with pytest.raises(tvsweep.InputError, match=r"s3://lab/b\.zarr: no Zarr store"):
        tvsweep.load("s3://lab/b.zarr")


def test_missing_s3fs_names_its_install_command():
    code = "import sys, tvsweep._cli as c; sys.modules['s3fs'] = None; c.main(['status', 's3://a'])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'tvsweep[s3]'" in done.stderr
