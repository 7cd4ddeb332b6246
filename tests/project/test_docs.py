"""The Python blocks of the README and of the manual run, a page at a time and in order."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def python_blocks(text):
    """Each block, padded so that a traceback gives its lines in the page."""
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


def test_blocks_are_found_with_their_lines():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- Item\n  ```python\n  b = 2\n  ```\n"
    assert python_blocks(page) == ["\n" * 2 + "a = 1\n", "\n" * 9 + "b = 2\n"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page.read_text("utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_page_runs(page, tmp_path, monkeypatch):
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for block in python_blocks(page.read_text("utf-8")):
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        pytest.importorskip("matplotlib.pyplot").close("all")
