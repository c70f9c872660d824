"""Users' filters and models, from plug-in files and from the calling program."""

import sys
import threading

import numpy as np
import pytest
from scipy import ndimage

import tvsolve
import tvsweep
from sweep.support import grid, only_chain
from tvsolve._models import registry
from tvsolve.plugin import register_filter
from tvsweep._cluster import plugin_bundle

pytestmark = pytest.mark.filterwarnings("ignore:.*far above the usual range")
LAMS = [0.5, 1.0, 2.0]
QUICK = ("stripes:16", "degrade=gaussian", grid(LAMS), "cluster=threads", "tracking=none")
PLUGIN = """
import threading
from scipy import ndimage
import tvsweep
from tvsolve.plugin import register_filter

LOCK = threading.Lock()  # which no pickle could carry

def smooth(f, lam):
    with LOCK:
        return ndimage.gaussian_filter(f, lam)

register_filter("smooth", smooth, grid=(0.3, 3, 4))
tvsweep.register_metric("worst", lambda u, f, clean: abs(u - clean).max())
"""


@pytest.fixture(autouse=True)
def forget(monkeypatch):
    """Calling it leaves the models that a new process would have. So does the end of the test."""
    tvsolve.models()
    known = registry._classes
    monkeypatch.setattr(registry, "_classes", dict(known))
    return lambda: monkeypatch.setattr(registry, "_classes", dict(known))


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(PLUGIN)
    return tmp_path / "mine.py"


def assert_smoothed(chain, factor=1):
    for lam, u in zip(LAMS, chain["u"].values, strict=True):
        wanted = ndimage.gaussian_filter(chain["f"].values, factor * lam)
        np.testing.assert_allclose(u, wanted, atol=1e-6)


def test_a_filter_is_stored_and_resumed_and_an_edit_gives_new_chains(cli, plugin, solves):
    words = ("run", *QUICK, "model=smooth", "--plugin", plugin, "--no-report")
    assert cli(*words)[0] == 0
    assert_smoothed(only_chain("results"))
    rows = tvsweep.table("results")
    assert rows.energy.isna().all() and rows.gap.isna().all() and rows.worst.notna().all()
    plugin.write_text(PLUGIN + "# a remark\n")
    assert cli(*words, "solver.tol=1e-5")[0] == 0
    assert len(solves) == len(LAMS)
    plugin.write_text(PLUGIN.replace("(f, lam)\n", "(f, 2 * lam)\n"))
    assert cli(*words)[0] == 0
    assert set(tvsweep.table("results")["model.revision"]).isdisjoint(rows["model.revision"])
    assert_smoothed(only_chain("results"), factor=2)


def test_every_reading_command_works_with_the_plugin_gone(cli, plugin, forget):
    words = ("run", *QUICK, "model=smooth", "select=psnr")
    assert cli(*words, "--plugin", plugin, "--no-report")[0] == 0
    plugin.unlink()
    forget()
    for command, *rest in (
        ["status"],
        ["select", "best", "--metric", "worst"],
        ["select", "discrepancy", "--sigma", "0.1"],
        ["summary", "--metric", "worst"],
        ["report"],
        ["export"],
    ):
        code, text = cli(command, "results", *rest)
        assert code == 0 and "warning" not in text, text
    assert_smoothed(only_chain("results"))
    for refused in (words, ("select", "results", "auto")):
        code, text = cli(*refused)
        assert code == 2 and "smooth" in text and "--plugin mine.py" in text


def test_workers_in_other_processes_get_files_and_lambdas(sweep, plugin):
    plugin.write_text(PLUGIN + "\nimport pathlib; pathlib.Path(__file__).unlink(missing_ok=True)")
    share = 0.25
    register_filter("shrink", lambda f, lam: share * lam * f, grid=(0.1, 1, 3))
    out = sweep(
        *QUICK[:3],
        *("model=smooth,shrink", "cluster=local", "cluster.workers=1"),
        plugins=[plugin],
        metrics={"top": lambda u, f, clean: share * u.max()},
    )
    assert not out.failures and not plugin.exists()
    chains = {chain.attrs["model"]: chain for chain in tvsweep.open(out)["chains"].values()}
    assert_smoothed(chains["smooth"])
    shrunk = chains["shrink"]
    np.testing.assert_allclose(shrunk["u"], share * shrunk["lam"] * shrunk["f"], atol=1e-6)
    np.testing.assert_allclose(shrunk["top"], share * shrunk["u"].max(("y", "x")))
    assert shrunk["worst"].notnull().all()


def test_code_that_cannot_reach_a_worker_is_named(sweep, plugin, monkeypatch):
    lock = threading.Lock()
    metrics = {"held": lambda u, f, clean: lock.locked()}
    assert sweep(*QUICK, metrics=metrics).solved == len(LAMS)  # threads need no pickle

    def elsewhere(sent):
        monkeypatch.setitem(sys.modules, "scipy", None)
        try:
            return plugin_bundle._install(sent)
        finally:
            monkeypatch.setitem(sys.modules, "scipy", scipy)

    scipy = sys.modules["scipy"]
    monkeypatch.setattr("tvsweep._cluster.checks.unpack", elsewhere)
    with pytest.raises(tvsweep.InputError, match="metric held cannot be sent"):
        sweep(*QUICK, metrics=metrics, out="other")
    with pytest.raises(tvsweep.InputError, match=r"Worker .* mine\.py failed at line 3: .*scipy"):
        sweep(*QUICK, plugins=[plugin], out="other")


@pytest.mark.parametrize(
    ("source", "says"),
    [
        (b"x = 1\n1 / 0\n", "line 2: ZeroDivisionError"),
        (b"def f(:\n", "line 1: SyntaxError"),
        (b"raise SystemExit(0)", "SystemExit"),
        (b"import tvsweep\ntvsweep.register_metric('gap', max)", "line 2: The name gap"),
        ("x = 1".encode("utf-16"), "UTF-8"),
        (None, "Cannot read"),
    ],
)
def test_a_bad_plugin_is_a_short_error(cli, plugin, tmp_path, source, says):
    plugin.unlink() if source is None else plugin.write_bytes(source)
    code, text = cli("run", *QUICK, "--plugin", plugin)
    assert code == 2 and says in text and len(text.splitlines()) == 1
    assert not (tmp_path / "results").exists()


def test_a_false_certificate_fails_its_chain_and_loses_nothing(sweep, cli, monkeypatch):
    real = tvsolve.scored_path

    def mistaken(f, model, *args, **options):
        for result, metrics in real(f, model, *args, **options):
            if (model, result.lam) == ("rof", 2.0):
                raise tvsolve.CertificateError("the bound is above the energy")
            yield result, metrics

    with monkeypatch.context() as patch:
        patch.setattr(tvsolve, "scored_path", mistaken)
        with pytest.warns(RuntimeWarning, match="At λ = 2: CertificateError: the bound"):
            out = sweep(*QUICK, "model=rof,osv")
    assert tvsweep.table(out).model.value_counts().to_dict() == {"osv": 3, "rof": 2}
    assert "CertificateError" in cli("status", out.out)[1]
    assert sweep(*QUICK, "model=rof,osv").solved == 1
