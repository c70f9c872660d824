"""Runs the commands and the code that the README and the manual show."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import tvsolve
from tvsweep._cli import main
from tvsweep._cli.installation import ADVICE

ROOT = Path(__file__).parents[1]
# These install the project, which a test cannot do from inside it.
SET_UP = ("pip install", "make test")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def run(arguments, folder):
    environment = os.environ | {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower()


@pytest.mark.parametrize(("page", "report"), [("README.md", "demo"), ("docs/index.md", "noise")])
@pytest.mark.slow
def test_the_first_steps(page, report, tmp_path):
    demo = re.search(r"^demo:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text(), re.M)[1]
    for line in "".join(blocks(page, "sh")).replace("make demo", demo).splitlines():
        if not line.startswith(SET_UP):
            run(["-m", *shlex.split(line, comments=True)], tmp_path)
    run(["-c", "".join(blocks(page, "python"))], tmp_path)
    assert (tmp_path / report / "report.html").stat().st_size < 15e6


@pytest.mark.parametrize("page", ["docs/choosing-lambda.md", "docs/models.md", "docs/jobs.md"])
def test_the_python_examples(page):
    code = "".join(blocks(page, "python"))
    assert code
    exec(code, {})


@pytest.mark.parametrize("name", [n for n, info in tvsolve.models().items() if not info.is_job])
def test_each_model_has_an_entry_with_its_picture_and_rule(name):
    entry = re.search(rf"### {name}\n(.*?)\.webp", (ROOT / "docs/models.md").read_text(), re.S)[1]
    assert (ROOT / "docs/pictures/models" / f"{name}.webp").exists()
    assert f"Default rule: `{tvsolve.model_info(name).rule}`" in " ".join(entry.split())


def test_the_manual_and_the_command_give_the_same_advice_and_features(capsys):
    page = (ROOT / "docs/models.md").read_text().lower()
    assert main(["models"]) == 0
    printed = capsys.readouterr().out
    for problem, model, rule, _ in ADVICE:
        assert re.search(rf"(?m)^\| {problem.lower()}.*?\| \[`{model}`.*?\| `{rule}`", page)
        assert re.search(rf"{problem} +model={model} select={rule}", printed)
    for name, info in tvsolve.models().items():
        cells = re.search(
            rf"(?m)^\| (?:`\w+`, )*`{name}`(?:, `\w+`)* \|((?: yes \|| \|){{6}})$", page
        )[1]
        names = ("volumes", "missing", "tv_weight", "bounds", "blur", "operator")
        features = zip(names, cells.split("|"), strict=False)
        assert {feature for feature, cell in features if cell.strip()} == info.features
