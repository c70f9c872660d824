"""One `--quick` run of all five papers. It is a single test, so that it is made only once."""

import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tvsolve
import tvsweep
from tvsweep._config import groups
from tvsweep._planning import make_plan

FIGURES = {"aujol2006": 16, "duval2008": 7, "aujol-kang2004": 6, "le2005": 9, "weiss2006": 7}
WITHOUT_IMAGE = ("aujol2006", 10)
DOCS = Path(__file__).parents[2] / "docs" / "papers.md"


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_quick_run_of_every_paper(command, findings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("--quick", "tracking=none")
    assert done.code == 0, done.out + done.err
    folder = tmp_path / "papers-quick"
    papers = findings(folder)
    assert set(papers) == set(FIGURES)
    for name, paper in papers.items():
        check_figures(folder / name, paper)
        check_claims(paper, done.out)
        check_sweeps(folder / name)
    check_page(folder, papers)
    page = (folder / "index.html").read_bytes()
    for name, number in (("aujol2006", 9), ("le2005", 2), ("weiss2006", 3)):
        done = command(name, "--figure", str(number), "--quick", "tracking=none")
        (alone,) = (folder / name / "single").glob("*.png")
        assert done.code == 0 and alone.read_bytes() == (folder / name / alone.name).read_bytes()
    assert (folder / "index.html").read_bytes() == page
    check_against_plain_solves(folder, papers)


def check_figures(folder, paper):
    numbers = [f["number"] for f in paper["figures"] if isinstance(f["number"], int)]
    assert numbers == list(range(1, FIGURES[paper["name"]] + 1))
    for figure in paper["figures"]:
        with Image.open(folder / f"{figure['file']}.png") as picture:
            assert len(np.unique(picture.convert("L"))) > 50
        assert (folder / f"{figure['file']}.pdf").read_bytes().startswith(b"%PDF")
        if (paper["name"], figure["number"]) != WITHOUT_IMAGE:
            assert re.search(r"The (photograph|generated scene) \w+ ", figure["caption"])
            assert figure["settings"]


def check_claims(paper, printed):
    manual = DOCS.read_text(encoding="utf-8").replace("\\*", "*")
    for claim in paper["claims"]:
        assert claim["cases"], claim["statement"]
        assert f"{claim['verdict']:<15}{claim['statement']}" in printed
        row = next(line for line in manual.splitlines() if f"| {claim['statement']}" in line)
        assert claim["measure"] in row
        assert f"| {claim['threshold']} |" in row


def check_sweeps(folder):
    """Every experiment file is used, on the samples that it names, and leaves an ordinary sweep."""
    experiments = [e for e in groups.options("experiment") if e.startswith(f"{folder.name}/")]
    assert {f"{folder.name}/{path.name}" for path in folder.glob("sweeps/*")} == set(experiments)
    for experiment in experiments:
        sweep = folder / "sweeps" / experiment.partition("/")[2]
        stated = make_plan(None, [f"experiment={experiment}"]).chains
        assert {c.image.name.partition(":")[0] for c in stated} == set(tvsweep.table(sweep).image)


def check_page(folder, papers):
    page = (folder / "index.html").read_text(encoding="utf-8")
    links = set(re.findall(r'(?:href|src)="([^"#]+)"', page)) - {"data:,"}
    assert all((folder / link).is_file() for link in links)
    assert sum(link.endswith(".pdf") for link in links) == sum(FIGURES.values()) + 1
    assert page.count("too small for these verdicts") == len(papers)
    assert "Meyer&#39;s cartoon error is" in page


def check_against_plain_solves(folder, papers):
    """Two values on the page, computed again with no sweep."""

    def value(paper, statement, case):
        (claim,) = (c for c in papers[paper]["claims"] if c["statement"].startswith(statement))
        return next(each["value"] for each in claim["cases"] if each["case"] == case)

    f, cartoon = (tvsweep.sample("stripes", 48, part=part) for part in ("image", "cartoon"))
    meyer = tvsolve.decompose(f, "meyer", 0.1)
    rule = tvsolve.Rule("match_norm", norm=float(np.linalg.norm(meyer.v)))
    rof = tvsolve.choose(f, "rof", rule, refine=4).result
    expected = np.linalg.norm(meyer.u - cartoon) / np.linalg.norm(rof.u - cartoon)
    assert value("weiss2006", "Converged Meyer", "stripes") == pytest.approx(expected, rel=0.02)

    rows = tvsweep.table(folder / "duval2008/sweeps/gaussian").query("image == 'chelsea'")
    best = rows.groupby("model").psnr.max()
    assert value("duval2008", "They are within", "chelsea") == pytest.approx(best.rof - best.osv)
