"""The command line's frame, and `tvsweep.run` from a plain script."""

import subprocess
import sys

import numpy as np
import pytest

import tvsweep
from sweep.support import PATIENCE, grid
from tvsweep._cli import COMMANDS, main
from tvsweep._run.progress import clock
from tvsweep._store.backend import open_folder


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)


@pytest.mark.parametrize("words", [[], ["run"], ["status"]])
def test_help_imports_nothing_heavy(words):
    done = python("-X", "importtime", "-m", "tvsweep", *words, "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "usage: tvsweep" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "tvsolve", "dask", "hydra", "mlflow", "zarr"}


def test_every_command_and_public_name_exists():
    for name in COMMANDS:
        with pytest.raises(SystemExit, match=r"^0$"):
            main([name, "--help"])
    for name in tvsweep.__all__:
        assert getattr(tvsweep, name).__doc__


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["rnu"], "Did you mean `run`?"),
        (["run", "--output", "x"], "tvsweep run --help"),
        (["run", "stripes:8", "model=rfo"], "rof"),
        (["run", "stripes:8", "cluster.workers=0"], "cluster.workers"),
        (["run", "stripes:8", "cluster=existing"], "cluster.address"),
        (["run", "stripes:8", "--out", ""], "empty"),
        (["run", "stripes:8", "--out", "nosuch://x"], "nosuch:// is unknown"),
        (["status", "absent"], "holds no sweep"),
        (["track", "."], "holds no sweep"),
    ],
)
def test_bad_input_gets_a_short_error_and_leaves_nothing(cli, tmp_path, monkeypatch, words, says):
    monkeypatch.chdir(tmp_path)
    code, text = cli(*words)
    assert code == 2 and says in text and len(text.splitlines()) <= 2
    assert not list(tmp_path.iterdir())


def test_a_quoted_sentence_keeps_one_full_stop(cli, tmp_path, monkeypatch):
    def refuse(self, prefix):
        raise PermissionError("The key is wrong.")

    monkeypatch.setattr(type(open_folder(tmp_path)), "names", refuse)
    code, text = cli("status", tmp_path)
    assert code == 2 and "The key is wrong. Check the name" in text


def test_a_dry_run_writes_nothing_and_a_run_says_where_it_wrote(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = (
        "run",
        "camera:32",
        "cluster=threads",
        "--out",
        "o",
        "tracking=none",
        "degrade=gaussian",
    )
    assert cli(*words, "--dry-run")[0] == 0
    assert not list(tmp_path.iterdir())
    code, text = cli(*words)
    (best,) = tvsweep.table("o").query("selected").itertuples()
    assert code == 0 and f"{best.lam:.4g}" in text and f"{best.psnr:.2f}" in text
    for name in ("results.zarr", "report.html"):
        assert str(tmp_path / "o" / name) in text and (tmp_path / "o" / name).exists()


def test_progress_off_a_terminal_is_plain_lines_with_an_estimate(sweep, monkeypatch, capsys):
    monkeypatch.setattr("tvsweep._run.progress._LINE_SECONDS", 0)
    monkeypatch.setattr("tvsweep._run.progress._LINE_SHARE", 0)
    sweep(["stripes:8", "stripes:9"], grid(), quiet=False)
    text = capsys.readouterr().err
    assert "16/16 solves, 2/2 chains" in text and " left" in text
    assert "\x1b" not in text and "\r" not in text
    assert [clock(59.6), clock(3725)] == ["1:00", "1:02:05"]


def test_a_script_needs_no_main_guard_and_may_be_inside_an_event_loop(tmp_path):
    """A notebook's cells run inside an event loop."""
    script = tmp_path / "pipeline.py"
    script.write_text(
        "import asyncio, numpy, tvsweep\n"
        "print('started')\n"
        "async def cell():\n"
        "    return tvsweep.run(numpy.eye(8), ['lam.num=3', 'tracking=none'], report=False)\n"
        "print(len(tvsweep.table(asyncio.run(cell()))), 'rows')\n"
    )
    done = python(script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("started") == 1 and "3 rows" in done.stdout


def test_a_large_run_says_so_before_it_solves(sweep, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("tvsweep._run.runner.start_pool", stop)
    image = np.eye(1000, dtype=np.float32)  # 4 MB a picture
    for count, arrays, is_large in ((240, "all", False), (260, "all", True), (260, "none", False)):
        words = (f"lam.num={count}", f"store.arrays={arrays}", "limits.check_disk=false")
        with pytest.raises(KeyboardInterrupt):
            sweep(image, *words, quiet=False)
        said = capsys.readouterr().err
        assert ("1.05 GB" in said, "store.arrays=selected" in said) == (is_large, is_large)
