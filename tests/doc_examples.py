"""The examples of the manual, for tests to run."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)


def python_blocks(page, *needs):
    """All of the page's, or those whose first line is "# needs: " and one of `needs`."""
    starts = tuple(f"# needs: {need}\n" for need in needs)
    return [block for block in code_blocks(page, "python") if not starts or block.startswith(starts)]
