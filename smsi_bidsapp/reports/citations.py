"""Methods text. Sentences cite with `[@key]` or `[@first; @second]`."""

import re
import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from smsi_bidsapp._version import __version__
from smsi_bidsapp.io.formats.atomic import write_text

OPENING = (
    f"Diffusion data were processed with smsi-bidsapp {__version__}, which is built on Nipype "
    "[@gorgolewski2011]."
)
_CITATION = re.compile(r"\[(@\w+(?:; @\w+)*)\]")


class Reference(NamedTuple):
    short: str
    authors: str
    year: int | str
    title: str
    where: str

    def __str__(self) -> str:
        authors = self.authors.replace(" and others", " et al.").replace(" and ", ", ")
        return f"{authors} ({self.year}). {self.title}. {self.where}."


@cache
def references() -> dict[str, Reference]:
    table = tomllib.loads(Path(__file__).with_name("references.toml").read_text("utf-8"))
    return {key: Reference(*fields) for key, fields in table.items()}


def cited_keys(text: str) -> list[str]:
    return sorted({key for group in _CITATION.findall(text) for key in _keys(group)})


def with_authors(text: str) -> str:
    def cite(match: re.Match[str]) -> str:
        cited = [references()[key] for key in _keys(match[1])]
        return f"({'; '.join(f'{entry.short} {entry.year}' for entry in cited)})"

    return _CITATION.sub(cite, text)


def methods_paragraph(sentences: Iterable[str]) -> tuple[str, list[str]]:
    """The text, each sentence once, and its reference list."""
    text = " ".join(dict.fromkeys(sentences))
    return with_authors(text), [str(references()[key]) for key in cited_keys(text)]


def write_citation_files(folder: Path, sentences: list[str]) -> None:
    text, listed = methods_paragraph(sentences)
    write_text(folder / "CITATION.md", "\n\n".join([text, "## References", *listed]) + "\n")
    cited = {key: references()[key] for key in cited_keys(" ".join(sentences))}
    entries = [
        f"@article{{{key},\n  author = {{{entry.authors}}},\n  year = {{{str(entry.year)[:4]}}},\n"
        f"  title = {{{{{entry.title}}}}},\n  journal = {{{entry.where}}}\n}}\n"
        for key, entry in cited.items()
    ]
    write_text(folder / "CITATION.bib", "\n".join(entries))


def _keys(group: str) -> list[str]:
    return [key for key in re.findall(r"\w+", group) if key in references()]
