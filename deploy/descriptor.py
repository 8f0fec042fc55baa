"""Write the Boutiques descriptor from the command line's own parser."""

import argparse
import json
from pathlib import Path

from smsi_bidsapp import __version__
from smsi_bidsapp.cli.parser import build_parser

PATH = Path(__file__).with_name("boutiques.json")
# A File must exist beforehand, and is mounted into the container.
_FILES = ("bids_dir", "bids_filter_file", "model_bundles")
_INTEGERS = ("bootstrap", "random_seed", "streamlines", "nprocs", "omp_nthreads", "coils")


def _input(action):
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help % vars(action),
        "value-key": f"[{action.dest.upper()}]",
        "type": "File" if action.dest in _FILES else "String",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = next(f for f in action.option_strings if f.startswith("--"))
    if action.nargs == 0:
        entry["type"] = "Flag"
    if action.nargs == "+":
        entry["list"] = True
    if action.dest in _INTEGERS or isinstance(action.default, float):
        entry |= {"type": "Number", "integer": action.dest in _INTEGERS, "minimum": 0}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def descriptor():
    parser = build_parser()
    inputs = [
        _input(action) for action in parser._actions if action.default is not argparse.SUPPRESS
    ]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {
            "type": "docker",
            "image": f"{parser.prog}:{__version__}",
            "entrypoint": True,
        },
        "inputs": inputs,
        "output-files": [
            {"id": "results", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": int(code), "description": meaning}
            for part in parser.epilog.removeprefix("Exit codes: ").rstrip(".").split(", ")[1:]
            for code, meaning in [part.split(" ", 1)]
        ],
        "tags": {"domain": ["neuroinformatics", "dmri"], "application-type": "bids"},
    }


def text():
    return json.dumps(descriptor(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    PATH.write_text(text(), "utf-8")
