"""Writes measured tables into the manual, between a pair of named comments."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, header, rows):
    print(body := table(header, rows), end="\n\n", flush=True)
    path, between = DOCS / page, rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)"
    text, count = re.subn(
        between, lambda found: f"{found[1]}\n{body}\n\n{found[2]}", path.read_text(), flags=re.S
    )
    if count != 1:
        raise SystemExit(f"{path} needs the comments <!-- {name} --> and <!-- /{name} -->")
    path.write_text(text)
