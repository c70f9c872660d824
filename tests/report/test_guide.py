"""The guide from pairs to a table, followed word for word on small images."""

import re
import shlex
from pathlib import Path

import numpy as np
from PIL import Image

import tvsweep
from tvsweep._cli import main

GUIDE = (Path(__file__).parents[2] / "docs/comparing.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", GUIDE, re.S | re.M)


def test_the_guide_ends_in_a_table_of_three_methods(own_registry, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("camera", "shapes"):
        clean = tvsweep.sample(name, 32)
        noisy = np.random.default_rng(0).normal(clean, 0.08)
        for folder, pixels in (("clean", clean), ("noisy", noisy)):
            Path(folder).mkdir(exist_ok=True)
            Image.fromarray(np.uint8(255 * pixels.clip(0, 1))).save(f"{folder}/{name}.png")
    Path("baselines.py").write_text(*blocks("python"))
    run, summary, search, tuned = (shlex.split(line.partition(">")[0])[1:] for line in blocks("sh"))
    quick = ["cluster=threads", "tracking=none", "lam.num=5", "--no-report"]
    assert main([*run, *quick]) == 0
    capsys.readouterr()
    assert main(summary) == 0
    rows = [line.split(" & ") for line in capsys.readouterr().out.splitlines() if " & 2 & " in line]
    assert [row[0].strip() for row in rows] == ["huber", r"nl\_means", "rof"]
    best = tvsweep.table("study").groupby(["model", "image"]).psnr.max().groupby("model").mean()
    assert [re.search(r"[\d.]+", row[4])[0] for row in rows] == [f"{x:.2f}" for x in best]
    assert main([*search, "tune.trials=3", *quick]) == 0
    capsys.readouterr()
    assert main(tuned) == 0
    assert re.search(r"means \| patch=\d distance=\d \|.*\| 3 \|", capsys.readouterr().out)
