"""Reading the README and the pages under docs/."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```$")


def blocks(text, *languages):
    return [textwrap.dedent(body) for language, body in FENCE.findall(text) if language in languages]
