"""Draws each picture that follows an example in the manual, by running that example."""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PART = re.compile(r"```python\n(?P<code>.*?)```|!\[[^\]]*\]\((?P<picture>[\w-]+\.png)\)", re.DOTALL)


def draw(page: Path) -> None:
    parts, names = list(PART.finditer(page.read_text("utf-8"))), {}
    last = max((number for number, part in enumerate(parts) if part["picture"]), default=-1)
    for part in parts[: last + 1]:
        if part["code"]:
            plt.close("all")
            exec(part["code"], names)
        elif plt.get_fignums():
            plt.gcf().savefig(DOCS / part["picture"], dpi=90, bbox_inches="tight")
            plt.close("all")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        os.chdir(folder)  # some examples write files
        for page in sorted(DOCS.glob("*.md")):
            draw(page)
        os.chdir(DOCS)
