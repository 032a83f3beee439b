"""Run the manual's examples, and write their output and figures into its pages: python docs/refresh.py [page ...]

An `output` block right after an example holds what it prints, and each image right after that one of its figures. An
example without them is only run. Every page goes on from the names of the front page.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd

import jcltmle

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```output\n(?P<shown>.*?)^```\n)?(?P<images>(?:\n!\[[^\n]*\n)*)",
    flags=re.DOTALL | re.MULTILINE,
)


class Run(NamedTuple):
    example: re.Match[str]
    printed: str
    figures: list[Any]


def run(page: Path, names: dict[str, Any]) -> Iterator[Run]:
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore", jcltmle.LTMLEWarning)
            with pd.option_context("display.width", 120, "display.max_columns", None):
                exec(compile(example["code"], page.name, "exec"), names)
        yield Run(example, printed.getvalue(), [plt.figure(number) for number in plt.get_fignums()])


def front_page() -> dict[str, Any]:
    names: dict[str, Any] = {}
    list(run(DOCS / "index.md", names))
    return names


def refresh(page: Path, names: dict[str, Any]) -> None:
    text, pieces, position = page.read_text(encoding="utf-8"), [], 0
    for example, printed, figures in run(page, names):
        if example["shown"] is not None:
            pieces += [text[position : example.start("shown")], re.sub(r" +$", "", printed, flags=re.MULTILINE)]
            position = example.end("shown")
        for path, figure in zip(re.findall(r"\]\((.*?)\)", example["images"]), figures, strict=False):
            figure.savefig(page.parent / path, dpi=90, metadata={"Software": None})
    page.write_text("".join(pieces) + text[position:], encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    pages = [Path(each).resolve() for each in sys.argv[1:]] or sorted(DOCS.glob("*.md"))
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # an example may write a file
        shared = front_page()
        for each in pages:
            refresh(each, dict(shared))
        os.chdir(DOCS)
