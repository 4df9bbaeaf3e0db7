"""Draw the pictures in images/ by running the examples that they follow.

A picture is the last figure that a page's code has opened by the line that shows it, so the two
cannot drift apart. Name pages as arguments to redraw only theirs.
"""

import doctest
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
GUIDES = ("first-controller", "specs", "designs", "controllers", "cases", "results")
PAGES = (DOCS.parent / "README.md", *(DOCS / f"{name}.md" for name in GUIDES))
PART = re.compile(
    r"^```(?P<kind>python|\{testcode\}|\{doctest\})\n(?P<code>.*?)^```"
    r"|^!\[[^]]*\]\((?P<picture>[^)]+)\)",
    re.DOTALL | re.MULTILINE,
)
MOST_INCHES = (12, 3.4)


def draw(page: Path) -> None:
    names: dict[str, object] = {}
    for part in PART.finditer(page.read_text(encoding="utf-8")):
        if part["picture"]:
            if not plt.get_fignums():
                raise RuntimeError(f"No code in {page.name} draws {part['picture']}.")
            figure = plt.gcf()
            figure.set_size_inches(*map(min, figure.get_size_inches(), MOST_INCHES))
            figure.savefig(page.parent / part["picture"], dpi=90, bbox_inches="tight")
            plt.close("all")
        elif part["kind"] == "{doctest}":
            exec(doctest.script_from_examples(part["code"]), names)
        else:
            exec(part["code"], names)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in map(Path, sys.argv[1:] or PAGES):
        draw(page)
