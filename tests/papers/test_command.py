"""`tvsweep reproduce`: own images, resuming, tracking, failures and bad input."""

import dataclasses
import os
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tvsweep
from tvpapers import _panels as panels
from tvpapers import _plates as plates
from tvpapers import aujol_kang2004, duval2008
from tvpapers._paper import Paper
from tvpapers._subjects import BARBARA, LENA
from tvpapers.aujol2006 import _correlation
from tvpapers.weiss2006 import _claims
from tvpapers.weiss2006._bounded import restoration
from tvsweep._cli import reproduce


def uniform(lab):
    sweep = lab.sweep("uniform", [LENA, BARBARA])
    row = [panels.cartoon(sweep.chain(s, "tv_linf").only(), "TV") for s in (LENA, BARBARA)]
    lab.figure(1, [row], "Two images.")


def diverging(lab):
    settings = {"solver.method": "gradient_descent", "solver.step": 1e6, "model": "rof"}
    lab.sweep("quantize", [(LENA, settings)]).chain(LENA).only()


SMALL = Paper("weiss2006", "A small paper.", 1, (BARBARA, LENA), (), (uniform,))
COLOUR = dataclasses.replace(duval2008.PAPER, figures=0, sections=())


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = np.random.default_rng(0).integers(0, 256, (20, 28, 3), np.uint8)
    Image.fromarray(pixels).save("colour.png")
    Image.fromarray(pixels[..., 0]).save("grey.png")


@pytest.fixture
def install(monkeypatch):
    """Puts small papers in the place of the installed ones."""

    def replace(*papers):
        by_name = {paper.name: paper for paper in papers}
        points = [EntryPoint(name, "", "") for name in by_name]
        monkeypatch.setattr(reproduce, "entry_points", lambda group: points)
        monkeypatch.setattr(EntryPoint, "load", lambda point: by_name[point.name])

    return replace


def caption(findings, out="papers-quick"):
    return findings(Path(out))["weiss2006"]["figures"][0]["caption"]


def test_a_second_run_solves_nothing_and_the_sweeps_are_tracked(command, findings, install):
    from mlflow import MlflowClient

    install(SMALL)
    assert "4 solved, 0 reused" in command("--quick").out
    picture = Path("papers-quick/weiss2006/fig01.png")
    first = picture.read_bytes()
    picture.unlink()
    assert "0 solved, 4 reused" in command("Weiss-2006", "--quick").out
    assert picture.read_bytes() == first
    assert "astronaut stands in for Lena" in caption(findings)
    sweep = "papers-quick/weiss2006/sweeps/uniform"
    assert tvsweep.run(out=sweep, config=f"{sweep}/config.yaml", report=False).solved == 0
    client = MlflowClient(os.environ["MLFLOW_TRACKING_URI"])
    runs = client.search_runs([client.get_experiment_by_name("tvsweep/weiss2006").experiment_id])
    assert sorted(run.data.params.get("model", "") for run in runs)[-1] == "tv_linf"
    assert "uniform (quick)" in {run.info.run_name for run in runs}


def test_own_images_replace_the_stand_ins(command, findings, install):
    install(SMALL, COLOUR)
    odd = Path("a=b $x$ <i>é.png")
    odd.write_bytes(Path("colour.png").read_bytes())
    assert command("--image", odd, "image.crop=18", "tracking=none").code == 0
    assert f"{odd}, in the place of Lena" in caption(findings, "papers")
    assert f"{odd}, in the place of Barbara" in caption(findings, "papers")
    page = Path("papers/index.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;é.png, 18 × 18" in page
    assert "<i>" not in page

    # The same folder, which now also holds the chains of the first image.
    assert (
        command(
            "weiss2006", "--image", "lena=grey.png", "--quick", "--out", "papers", "tracking=none"
        ).code
        == 0
    )
    assert "grey.png, in the place of Lena" in caption(findings, "papers")
    assert "camera stands in for Barbara" in caption(findings, "papers")
    assert 'id="duval2008"' in Path("papers/index.html").read_text(encoding="utf-8")


def test_two_files_of_one_name_stay_apart(command, findings, install):
    install(SMALL)
    Path("other").mkdir()
    Path("other/grey.png").write_bytes(Path("colour.png").read_bytes())
    images = ("--image", "grey.png", "--image", "lena=other/grey.png")
    assert command("--quick", "tracking=none", *images).code == 0
    rows = tvsweep.table("papers-quick/weiss2006/sweeps/uniform")
    assert rows.image.nunique() == rows.image_digest.nunique() == 2


def test_a_grey_image_leaves_the_colour_papers_their_stand_ins(command, findings, install):
    install(SMALL, COLOUR)
    done = command("--quick", "--image", "grey.png", "tracking=none")
    assert "stand-ins stay in duval2008" in done.err
    assert findings(Path("papers-quick"))["duval2008"]["images"] == {}
    assert "grey.png" in caption(findings)


def test_an_image_with_no_correlation_minimum_gets_a_named_fallback(command, findings, install):
    from tvpapers.aujol2006 import PAPER

    install(dataclasses.replace(PAPER, figures=5, sections=(_correlation.rof_and_a2bc,)))
    Image.new("L", (16, 16), 128).save("flat.png")
    assert command("--quick", "--image", "flat.png", "tracking=none").code == 0
    assert "a fallback" in findings(Path("papers-quick"))["aujol2006"]["figures"][3]["caption"]


def test_a_failed_sweep_costs_only_its_own_section(command, findings, install):
    claims = (_claims.DENOISES,)
    install(dataclasses.replace(SMALL, figures=2, claims=claims, sections=(diverging, uniform)))
    done = command("--quick", "tracking=none")
    assert done.code == 1
    assert "diverged" in done.out
    assert "FAILED Figure 2 could not be drawn" in done.out
    paper = findings(Path("papers-quick"))["weiss2006"]
    assert [figure["number"] for figure in paper["figures"]] == [1]
    assert paper["claims"][0]["verdict"] == "inconclusive"
    assert "not measured" in Path("papers-quick/index.html").read_text(encoding="utf-8")


def test_an_unconverged_solve_supports_no_verdict(command, findings, install):
    def cut_short(lab):
        lab.sweep("uniform", [LENA, BARBARA], quick={"solver.max_iter": 20})
        lab.figure = lambda *_: None
        restoration(lab)

    install(dataclasses.replace(SMALL, claims=(_claims.DENOISES,), sections=(cut_short,)))
    command("--quick", "tracking=none")
    (claim,) = findings(Path("papers-quick"))["weiss2006"]["claims"]
    assert claim["verdict"] == "inconclusive"
    assert {case["doubt"] for case in claim["cases"]} == {"a solve did not converge"}


BAD = {
    "aujol2005": "Did you mean aujol2006?",
    "grey.png": "Give an image with --image",
    "model=rof": "would change the experiments",
    "cluster=slrum": "Did you mean slurm?",
    "image.crop=16": "Give one with --image",
    "--image absent.png": "no such file",
    "--image .": "takes one",
    "--image camera:8": "at least 16 × 16",
    "--image barbra=grey.png": "Did you mean barbara?",
    "duval2008 --image lena=grey.png": "has the role lena",
    "duval2008 --image grey.png": "colour is needed",
    "--image colour1=grey.png": "colour is needed",
    "--image grey.png --image colour.png": "given twice",
    "--out .": "holds other files",
    "--out grey.png": "Cannot use",
    "--out s3://bucket/papers": "need a local folder",
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused_before_anything_is_written(command, words):
    done = command(*words.split())
    assert done.code == 2
    assert BAD[words] in done.err
    assert len(done.err.splitlines()) <= 2
    assert sorted(path.name for path in Path().iterdir()) == ["colour.png", "grey.png"]


def test_the_help_names_every_paper_and_role(capsys):
    from tvsweep._cli import main

    with pytest.raises(SystemExit):
        main(["reproduce", "--help"])
    shown = capsys.readouterr().out
    papers = reproduce._load([])
    assert papers["aujol-kang2004"] is aujol_kang2004.PAPER
    for name, paper in papers.items():
        assert paper.name == name
        assert all(word in shown for word in (name, *paper.roles))


def test_a_final_pdf_has_no_type_3_font_and_keeps_the_pixels():
    plates.save_plate([[plates.Panel("λ $x$", np.eye(37))]], Path("plate"))
    pdf = Path("plate.pdf").read_bytes()
    assert b"/Type3" not in pdf
    assert b"/Width 37" in pdf


def test_each_figure_belongs_to_one_section():
    for paper in reproduce._load([]).values():
        numbers = sorted(number for own in paper.sections.values() for number in own)
        assert numbers == list(range(1, paper.figures + 1))


def test_a_figure_that_cannot_be_meant(command):
    assert "needs one paper" in command("--figure", "1").err
    assert "Choose from 1 to 7" in command("duval2008", "--figure", "8").err
