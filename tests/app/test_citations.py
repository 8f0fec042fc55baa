"""The references, and the citation files written from them."""

import re
from itertools import accumulate
from pathlib import Path

import pytest

import smsi_bidsapp
from smsi_bidsapp.reports import citations
from smsi_bidsapp.reports.citations import Reference, references, with_authors, write_citation_files

# These have DOIs, which are left out until checked against a source.
ARTICLES_WITHOUT_DOI = {"bammer2003", "huynh2020"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    write_citation_files(folder, [f"A method [@{key}]." for key in references()])
    return folder


@pytest.fixture(scope="module")
def entries(folder):
    return re.split(r"\n(?=@)", (folder / "CITATION.bib").read_text("utf-8"))


def by_author(entries, surname):
    (entry,) = [entry for entry in entries if f"author = {{{surname}," in entry]
    return entry.split("{")[0], dict(re.findall(r"^  (\w+) = \{(.*)\},?$", entry, re.MULTILINE))


def test_every_cited_key_exists():
    # Not `cited_keys`, which passes over unknown keys.
    pattern = re.compile(r"(?:\[|; )@(\w+)|@([a-z]+\d{4}\w*)")
    cited = set()
    for path in Path(smsi_bidsapp.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8").replace(citations.__doc__, "")
        cited |= {bracketed or bare for bracketed, bare in pattern.findall(source)}
    assert "gorgolewski2011" in cited
    assert cited - set(references()) == set()


def test_every_entry_has_the_fields_of_its_type():
    venue = {"article": "journal", "book": "publisher", "inproceedings": "booktitle"}
    for key, entry in references().items():
        assert entry.short and entry.authors and entry.title, key
        assert getattr(entry, venue[entry.type]), key
        assert re.fullmatch(r"(19|20)\d\d[a-z]?", str(entry.year)), key
        assert re.fullmatch(r"(\w+(–\w+)?)?", entry.pages), key


def test_articles_have_well_formed_unique_dois():
    articles = {key: entry for key, entry in references().items() if entry.type == "article"}
    assert {key for key, entry in articles.items() if not entry.doi} == ARTICLES_WITHOUT_DOI
    dois = [entry.doi.lower() for entry in references().values() if entry.doi]
    assert [doi for doi in dois if not re.fullmatch(r"10\.\d{4,9}/[^\s{}]*\w", doi)] == []
    assert len(set(dois)) == len(dois)


def test_bibtex_is_ascii_with_balanced_braces(entries):
    assert len(entries) == len(references())
    for entry in entries:
        *inside, end = accumulate(1 if brace == "{" else -1 for brace in re.findall("[{}]", entry))
        assert min(inside) > 0 and end == 0, entry
        assert entry.isascii(), entry


def test_bibtex_has_separate_fields(entries):
    kind, fields = by_author(entries, "Reymbaut")
    assert kind == "@article"
    assert fields.pop("title").startswith("{Magic DIAMOND: ")
    assert fields == {
        "author": "Reymbaut, A. and others",
        "year": "2021",
        "journal": "Medical Image Analysis",
        "volume": "70",
        "pages": "101988",
        "doi": "10.1016/j.media.2021.101988",
    }
    assert by_author(entries, "Basser")[1]["pages"] == "259--267"
    kind, fields = by_author(entries, "Mori")
    assert (kind, fields["publisher"], "journal" in fields) == ("@book", "Elsevier", False)
    kind, fields = by_author(entries, "Dhollander, T. and Raffelt")
    assert (kind, fields["booktitle"][:5]) == ("@inproceedings", "ISMRM")


def test_bibtex_escapes_all_but_the_doi():
    entry = Reference("Öz", "Öz, E.", 2000, "5% of T_2", journal="A & B", doi="10.1000/a_b")
    for expected in (r"{{\"O}z, E.}", r"{{5\% of T\_2}}", r"{A \& B}", "{10.1000/a_b}"):
        assert expected in entry.bibtex("key")


def test_year_suffixes_appear_in_the_text_only():
    assert with_authors("[@kaden2016a; @kaden2016b]") == "(Kaden et al. 2016a; Kaden et al. 2016b)"
    assert "year = {2016}" in references()["kaden2016a"].bibtex("kaden2016a")


def test_listed_references_end_with_their_doi(folder):
    text = (folder / "CITATION.md").read_text("utf-8")
    assert "Biophysical Journal 66(1), 259–267. doi:10.1016/S0006-3495(94)80775-1\n" in text
    assert "MRI atlas of human white matter. Elsevier.\n" in text
    assert all(f" doi:{entry.doi}\n" in text for entry in references().values() if entry.doi)
