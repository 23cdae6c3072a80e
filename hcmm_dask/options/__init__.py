"""The one model of the options, from which the functions, the command and the flows take theirs.

To add an option, declare it in `model.Options`. That gives it a parser, a flag, a field in
Prefect's forms and a paragraph in the docstrings. Type checkers cannot read the model, so it also
needs a line in `keywords`, and a test says so if that is forgotten.
"""

from hcmm_dask.options.declaration import Declaration, Verb
from hcmm_dask.options.keywords import (
    Keywords,
    PersistKeywords,
    RunKeywords,
    StoredSvdKeywords,
    SvdKeywords,
)
from hcmm_dask.options.model import Options, declarations, parse_options
from hcmm_dask.options.parsers import Chunks, parse_count, parse_workers

__all__ = [
    "Chunks",
    "Declaration",
    "Keywords",
    "Options",
    "PersistKeywords",
    "RunKeywords",
    "StoredSvdKeywords",
    "SvdKeywords",
    "Verb",
    "declarations",
    "parse_count",
    "parse_options",
    "parse_workers",
]
