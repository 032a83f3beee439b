"""The examples in the README and the manual run."""

import re

import pytest

from tests.helpers import ROOT, flat, quietly


def examples(path, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def run(path, names):
    with quietly():
        for example in examples(path):
            exec(compile(example, path.name, "exec"), names)
    return names


@pytest.fixture(scope="module")
def front_page():
    return run(ROOT / "docs" / "index.md", {})


def test_the_readme_prints_what_it_says(capsys):
    run(ROOT / "README.md", {})
    (row,) = re.findall(r"^union +0\.\d+ .*$", (ROOT / "README.md").read_text(encoding="utf-8"), flags=re.MULTILINE)
    assert row in capsys.readouterr().out


PAGES = [path for path in sorted((ROOT / "docs").glob("*.md")) if examples(path) and path.stem != "index"]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_a_pages_examples_run_and_show_something(path, front_page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()
    run(path, dict(front_page))
    printed = flat(capsys.readouterr().out)
    assert printed
    assert all(flat(output) in printed for output in examples(path, "output"))
