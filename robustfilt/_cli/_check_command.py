"""``robustfilt check``: a saved design's certificate, verified with no solver."""

import argparse
from pathlib import Path

from robustfilt.design._report import HOW_TO_VALIDATE, heading_of
from robustfilt.design._result import Certification, Design, proofs_of
from robustfilt.errors import ModelError
from robustfilt.io._save_load import load

HELP = "check a saved design's bound again, with no solver"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", type=Path, metavar="DESIGN", help="a .json or .mat file")
    parser.add_argument("--budget", type=float, metavar="SECONDS", help="for the exact norms")


def execute(options: argparse.Namespace) -> None:
    path = options.design
    remedy = "Save the whole design, as with: robustfilt design PROBLEM -o design.json"
    if path.suffix.casefold() in (".toml", ".h", ".html"):
        raise ModelError(f"{path} holds no certificate. {remedy}")
    design = load(path)
    if not isinstance(design, Design | Certification):
        if path.suffix.casefold() == ".mat":
            remedy = f"If its gains were changed in MATLAB, the bound no longer applies. {remedy}"
        raise ModelError(f"{path} holds a {type(design).__name__}, with no certificate. {remedy}")
    design.check(options.budget)
    print(f"{path} passes its check, with no solver.")
    print(heading_of(proofs_of(design)))
    print(*(f"  {line}" for line in design.assumptions), sep="\n")
    print(HOW_TO_VALIDATE)
