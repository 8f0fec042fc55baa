"""Running benchmark cases, and keeping their tables in the docs."""

import argparse
import re
import sys
from pathlib import Path

from smsi_bidsapp.reports.charts import as_picture

DOCS = Path(__file__).parents[1] / "docs"


def table(columns, rows, digits=2):
    """Markdown; floats get `digits` decimals."""

    def line(cells):
        texts = [c if isinstance(c, str | int) else f"{c:.{digits}f}" for c in cells]
        return "| " + " | ".join(map(str, texts)) + " |"

    return "\n".join([line(columns), "|" + "---|" * len(columns), *map(line, rows)])


def replace_block(page, name, text):
    """Put `text` between `<!-- name -->` and `<!-- end -->`."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} has no block called {name}")
    page.write_text(updated, "utf-8")


def main(cases, page):
    """Each case is a function that returns Markdown."""
    named = {case.__name__.replace("_", "-"): case for case in cases}
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(named)}")
    parser.add_argument("--write", action="store_true", help=f"also update docs/{page}")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(named):
        parser.error(f"there is no case {min(unknown)}")
    for name in arguments.cases or named:
        text = named[name]()
        print(f"## {name}\n\n{text}\n", flush=True)
        if arguments.write:
            replace_block(DOCS / page, name, text)


def picture(canvas, name, title):
    """Markdown for a chart, which is saved under docs/images only with --write."""
    if "--write" in sys.argv:
        as_picture(canvas).quantize(128).save(DOCS / "images" / f"{name}.png", optimize=True)
    return f"![{title}](images/{name}.png)"
