"""YAML files and kernel files."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

CONFIG = """\
# @package _global_
images: [données/é.png]   # à côté
model:
  - name: ROF
    blur: données/k.csv
    lam: {values: [1e-2, .05]}
  - name: TV-L1
    alpha: [0, 0.01]
    select: corr_jump
    solver: {tol: 1e-3}
lam: {start: 1, stop: 4, num: 3}
degrade: {name: gaussian, sigma: 0.1, clip: off}
seed: 010
"""
KERNEL = np.array([[0.125, 0.25, 0], [0.5, 0, 0.125]])


@pytest.fixture
def folder(rgb):
    Path("study/données").mkdir(parents=True)
    Image.fromarray(rgb).save("study/données/é.png")
    np.savetxt("study/données/k.csv", KERNEL, delimiter=",")
    return Path("study")


@pytest.fixture
def from_yaml(plan):
    def make(text, *overrides, images="stripes:12"):
        Path("c.yaml").write_text(text, encoding="utf-8")
        return plan(*overrides, images=images, config="c.yaml")

    return make


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_in_any_encoding_with_paths_relative_to_itself(plan, folder, encoding, newline):
    (folder / "c.yml").write_text(CONFIG, encoding=encoding, newline=newline)
    chains = plan(images=None, config=folder / "c.yml").chains
    assert [(c.model, c.params.get("alpha"), c.lams, c.tol, c.rule.name) for c in chains] == [
        ("rof", None, (0.01, 0.05), 1e-4, "auto"),
        ("tv_l1", 0, (1, 2, 4), 1e-3, "corr_jump"),
        ("tv_l1", 0.01, (1, 2, 4), 1e-3, "corr_jump"),
    ]
    first = chains[0]
    assert (first.image.name, first.seed, first.params["blur"]) == ("é", 10, KERNEL.tolist())
    assert first.degradation.params == {"sigma": 0.1, "clip": False}


def test_one_stray_byte_does_not_garble_the_rest(plan):
    Path("c.yaml").write_bytes("images: {café: cone}\n".encode() + "# é".encode("cp1252"))
    assert plan(images=None, config="c.yaml").chains[0].image.name == "café"


def test_the_resolved_config_gives_the_same_plan_from_anywhere(plan, folder, monkeypatch):
    (folder / "c.yaml").write_text(CONFIG, encoding="utf-8")
    overrides = (
        "cluster=slurm",
        "cluster.walltime=10:00:00",
        "tracking.name=1e3",
        "limits.solves=99",
    )
    first = plan(*overrides, "store.arrays=none", images=None, config=folder / "c.yaml")
    Path("out").mkdir()
    monkeypatch.chdir("out")
    Path("config.yaml").write_text(first.config_yaml, encoding="utf-8")
    assert plan(images=None, config="config.yaml") == first


def test_the_command_line_wins_and_keeps_what_it_does_not_mention(plan, folder):
    (folder / "c.yaml").write_text(CONFIG, encoding="utf-8")
    chains = plan("model=tv_l1,osv", "lam=3", "degrade=none", config=folder / "c.yaml").chains
    assert [(c.model, c.params.get("alpha"), c.tol) for c in chains] == [
        ("tv_l1", 0, 1e-3),
        ("tv_l1", 0.01, 1e-3),
        ("osv", None, 1e-4),
    ]
    assert {(c.image.name, c.lams, c.degradation.name) for c in chains} == {
        ("stripes:12", (3,), "none")
    }


@pytest.mark.parametrize(
    "text",
    [
        "model: [rof, osv]\ndegrade: gaussian\ndegrade.sigma: [0.1, 0.2]\nlam: [0.1]",
        "model:\n  rof:\n  osv: {lam: 0.1}\n"
        "degrade:\n  gaussian: {sigma: {sweep: [0.1, 0.2]}}\nlam: 0.1",
        "model: rof, osv\n"
        "degrade:\n- &g {name: gaussian, sigma: 0.1}\n- {<<: *g, sigma: 0.2}\nlam: 0.1",
        "---\nmodel:\xa0[rof,\xa0osv]\n"
        "degrade:\n\xa0\xa0name: gaussian\n\xa0\xa0sigma: ['0.1', 0.2]\nlam: 0.1\nsolver:",
        "defaults:\n- override /degrade: gaussian\n- _self_\nlam: 0.1\n"
        "hydra:\n  sweeper:\n    params:\n"
        "      model: rof,osv\n      degrade.sigma: range(0.1,0.25,0.1)",
    ],
)
def test_ways_to_write_one_sweep(plan, from_yaml, text):
    expected = plan("model=rof,osv", "degrade=gaussian", "degrade.sigma=0.1,0.2", "lam=0.1")
    assert from_yaml(text).chains == expected.chains


def test_runs_have_settings_of_their_own(from_yaml):
    text = """
    lam: [0.1]
    solver: {max_iter: 9}
    runs:
      - {images: [{path: "cone:16", name: tip, crop: 8}], degrade: quantize, model: tv_linf}
      - {images: "square:8", solver: {method: chambolle, max_iter: 100}}
      - {images: "square:8", solver: {method: chambolle, max_iter: 100}, lam: [0.2]}
    """
    made = from_yaml(text, "seed=4", images=None)
    assert [
        (c.image.name, c.image.geometry.shape, c.model, c.max_iter, c.lams, c.seed)
        for c in made.chains
    ] == [
        ("tip", (8, 8), "tv_linf", 9, (0.1,), 4),
        ("square:8", (8, 8), "rof", 100, (0.1, 0.2), 4),
    ]
    assert from_yaml(made.config_yaml, images=None) == made


def test_a_config_made_from_arrays_asks_for_them_again(plan, refused):
    made = plan(images={"mine": np.eye(4)})
    Path("c.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert "mine was an array" in refused("run", "--config", "c.yaml")
    assert plan(images={"mine": np.eye(4)}, config="c.yaml") == made


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]\n" for k in range(12)
)
BAD_CONFIGS = {
    "model: [rof": "line 2 is not valid YAML",
    "model:\n\tname: rof": "line 2",
    "- rof": "key: value",
    "seed: 1\nseed: 2": "line 2: seed is given twice",
    "seed: 1\n---\nseed: 2": "several YAML documents",
    "modle: rof": "Did you mean model?",
    "model: {rfo: {lam: 0.1}}": "rof",
    "model: {name: osv, alpha: 1}": "does not apply to model=osv",
    "lambda: 0.1": "lam.values",
    "model: [{name: rof, λ: 0.1}]": "lam.values",
    "lam: [0.1, ~]": "not null",
    "lam: {values: [.nan]}": "NaN",
    "lam: 0,1": "Write 0.1",
    "lam:\n  values: [0,1]": "Write 0.1",
    "lam: [0,05, 0,1]": "Write 0.05",
    "degrade: {name: gaussian, sigma: 0,1}": "decimal comma",
    "seed: {a: 1}": "whole number",
    "runs: [{cluster: slurm}]": "Move it out of runs",
    "seed: !!python/object/apply:os.mkdir [made]": "never code",
    "model: {_target_: os.mkdir, path: made}": "no code",
    "model: {name: os.mkdir}": "unknown model",
    "hydra: {searchpath: [pkg://made]}": "no code",
    "hydra: {sweeper: {_target_: os.mkdir}}": "no code",
    "defaults: [{override hydra/launcher: joblib}]": "no code",
    "cluster: {name: slurm, job_script_prologue: [mkdir made]}": "Unknown key",
    'cluster: {name: slurm, queue: "a\\nmkdir made"}': "plain word",
    "experiment: ../model/rof": "Unknown experiment",
    "seed: ${oc.env:HOME}": "not interpolated",
    "seed: &a [*a]": "no earlier anchor",
    "seed: " + "[" * 50 + "]" * 50: "nested",
    "seed: " + "[" * 5000: "nest",
    BOMB: "limits.config_nodes",
}


@pytest.mark.parametrize("text", BAD_CONFIGS, ids=lambda text: text[:40])
def test_bad_configs(refused, text):
    Path("c.yaml").write_text(text + "\n", encoding="utf-8")
    assert BAD_CONFIGS[text] in refused("run", "stripes:12", "--config", "c.yaml")


def test_a_file_cannot_raise_the_limit_on_its_own_size(from_yaml, refused):
    text = "limits: {config_bytes: 9999}\n" + "#" * 100
    assert from_yaml(text, "limits.config_bytes=200").chains
    assert "limits.config_bytes" in refused("run", "--config", "c.yaml", "limits.config_bytes=99")
    assert "no such file" in refused("run", "--config", "other.yaml")


KERNEL_TEXTS = [
    "0.125,0.25,0\n0.5,0,0.125\n",
    "0.125, 0.25, 0,\r\n\r\n0.5, 0, 0.125,\r\n,,,\r\n",
    "0.125;0.25;0\n0.5;0;0.125",
    "sep=;\n0,125;0,25;0\n0,5;0;0,125",
    "  1.25e-01   2.5E-1 0\n.5 0 +0.125",
    "0,125\t0,25\t0\n0,5\t0\t0,125",
    "0,125 0,25 0\n0,5 0 0,125",
    '"0,125","0,25",0\n"0,5",0,"0,125"',
    "# comment\nMeasured blur, 2 rows\nV1,V2,V3\n,1/8,1/4,0\n,1/2,0,1/8 # last",
    "[[0.125, 0.25, 0], [0.5, 0, 0.125]]",
    "[0.125 0.25 0; 0.5 0 0.125]",
    "0.125 0.25 0;\n0.5 0 0.125;",
    "```csv\n0.125,0.25,0\n0.5,0,0.125\n```\n",
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", KERNEL_TEXTS)
def test_kernel_files(plan, text, encoding):
    Path("é (1), k.txt").write_text(text, encoding=encoding, newline="")
    made = plan("degrade=blur", "degrade.kernel=é (1), k.txt")
    assert made.chains[0].degradation.params["kernel"] == KERNEL.tolist()
    assert made.warnings == ()


def test_a_kernel_is_the_same_from_an_array_or_any_file(plan):
    np.save("k.npy", KERNEL)
    scipy.io.savemat("k.mat", {"psf": KERNEL})
    Image.fromarray((KERNEL * 8).astype(np.uint8)).save("k.png")
    made = [plan(f"model.blur={spec}") for spec in ("k.npy", "k.mat", "[[1,2,0],[4,0,1]]", "k.png")]
    made.append(plan(config={"model": {"blur": KERNEL}}))
    assert [p.chains[0].params["blur"] for p in made] == [KERNEL.tolist()] * 5
    assert len({p.chains[0].identity for p in made}) == 1
    assert "sums to 8" in made[3].warnings[0]


@pytest.mark.parametrize(("text", "ratio"), [("1.414 2", 1.414 / 2), ("1.5000 120", 1.5 / 120)])
def test_three_decimals_are_not_always_thousands(plan, text, ratio):
    Path("k.txt").write_text(text)
    ((left, right),) = plan("model.blur=k.txt").chains[0].params["blur"]
    assert left / right == pytest.approx(ratio)


def test_a_spectrum_is_not_rescaled(plan):
    np.save("s.npy", np.full((12, 12), 0.5))
    (chain,) = plan("model=tv_hilbert", "model.spectrum=s.npy").chains
    assert chain.params["spectrum"] == [[0.5] * 12] * 12


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1,2\n3", "line 2 has 1 values"),
        ("1,2,3\n1,,3", "line 2: a cell is empty"),
        ("1,2\n3,x", "line 2: 'x'"),
        ("1 nan", "finite"),
        ("NA,1,2\n1,2,3", "line 1"),
        ("#DIV/0!,1\n1,2", "line 1: '#DIV/0!'"),
        ("1,#N/A\n1,2", "line 1: '#N/A'"),
        ("NA 1\n1 2", "line 1: 'NA'"),
        ("1 -1", "positive sum"),
        ('120,"1,500"\n"12,000",130', "line 1: 1,500 may be a decimal, or have a thousands"),
        ("120;12.000\n1.500;130", "Write 1500, or 1.5000"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("0,05,0,2\n0,25,0,5", "decimal comma"),
        ("0,1,2\n0.25,0.5,0.25", "column numbers"),
        (",0,1\n0,0.25,0.25\n1,0.25,0.25", "line 1"),
    ],
)
def test_bad_kernel_files(refused, text, cause):
    Path("k.csv").write_text(text)
    assert cause in refused("run", "stripes:12", "model.blur=k.csv")


def test_the_manuals_configs_plan(from_yaml, rgb):
    page = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text("utf-8")
    Path("photos").mkdir()
    Image.fromarray(rgb).save("photos/a.png")
    Image.fromarray(rgb[..., 0].astype(np.uint16) * 16).save("scan.tif")
    plans = [from_yaml(text, images=None) for text in re.findall("```yaml(.*?)```", page, re.S)]
    assert [(len(made.chains), made.warnings) for made in plans] == [(12, ()), (12, ())]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("снимок", "cp1251"),
        ("画像", "shift_jis"),
        ("图像", "gbk"),
        ("εικόνα", "cp1253"),
        ("Łódź", "cp1250"),
        ("café", "mac_roman"),
        ("café", "cp437"),
    ],
)
def test_an_encoding_that_cannot_be_told_is_named(plan, refused, name, encoding):
    Path("c.yaml").write_text(f"seed: 1\nimages: {{'# {name}': cone}}\n", encoding=encoding)
    assert "line 2 is not UTF-8, and its encoding" in refused("run", "--config", "c.yaml")
    Path("c.yaml").write_text(f"# {name}\nseed: 1  # {name}'s\n", encoding=encoding)
    made = plan(config="c.yaml")
    assert (made.chains[0].seed, made.warnings) == (1, ())


def test_a_western_code_page_is_read_and_said(plan):
    Path("c.yaml").write_text("images: {Größe: cone}\n", encoding="cp1252")
    made = plan(images=None, config="c.yaml")
    assert made.chains[0].image.name == "Größe"
    assert "cp1252" in made.warnings[0]


@pytest.mark.parametrize("key", ["model.blur", "degrade.kernel"])
def test_a_psf_in_counts(plan, key):
    def kernel(counts):
        Image.fromarray(counts.astype(np.uint16)).save("psf.tif")
        made = plan("degrade=blur", f"{key}=psf.tif")
        return np.array(made.chains[0].params["blur"]), made.warnings[0]

    peak = np.rint(4000 * np.exp(-(np.hypot(*np.mgrid[-5:6, -5:6]) ** 2) / 3))
    values, note = kernel(peak)
    np.testing.assert_allclose(values, peak / peak.sum())
    assert "scaled to sum to 1" in note
    offset = np.random.default_rng(0).integers(97, 104, peak.shape)
    assert "background of 100" in kernel(peak + offset)[1]
    assert plan("degrade=blur", f"{key}=disc:5,box:9,gaussian:3,motion:15:30").warnings == ()
