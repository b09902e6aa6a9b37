"""Run the pages' Python blocks, and write what they print and draw into the pages.

    python docs/refresh.py

A ``text`` block that follows a Python block holds its output. A figure is saved by the
block itself, beside its page. The tests fail if an output is out of date.
"""

import io
import re
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```)?", re.M | re.S
)


def run_blocks(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page's blocks in order, and yield each with what it printed."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start("code"))  # true line numbers
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(padding + block["code"], str(page), "exec"), namespace)
        lines = printed.getvalue().splitlines()
        yield block, "".join(f"{line.rstrip()}\n" for line in lines)


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    if not any(block["output"] is not None for block in BLOCK.finditer(text)):
        return
    with chdir(page.parent):
        outputs = list(run_blocks(page))
    for block, printed in reversed(outputs):
        if block["output"] is not None:
            text = text[: block.start("output")] + printed + text[block.end("output") :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in PAGES:
        refresh(each)
