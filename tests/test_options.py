"""The model of the options, what is derived from it, and how messages name an option."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Literal, get_origin, get_type_hints

import pytest

import hcmm_dask as hcmm
from hcmm_dask.errors import option, process_spelling, same_call, task_spelling
from hcmm_dask.options import (
    Options,
    PersistKeywords,
    RunKeywords,
    StoredSvdKeywords,
    SvdKeywords,
    Verb,
    declarations,
    parse_options,
)

KEYWORDS = {
    Verb.MULTIPLY: RunKeywords,
    Verb.PERSIST: PersistKeywords,
    Verb.SVD: SvdKeywords,
    Verb.STORED_SVD: StoredSvdKeywords,
}


@pytest.mark.parametrize("verb", KEYWORDS, ids=lambda verb: verb.name)
def test_a_type_checker_sees_the_declared_options(verb):
    hints = get_type_hints(KEYWORDS[verb])
    assert hints.keys() == declarations(verb).keys()
    for name, declared in declarations(verb).items():
        if declared.plain_type in (bool, int, float) or get_origin(declared.plain_type) is Literal:
            assert hints[name] | declared.plain_type == hints[name] | hints[name], name


def test_every_option_belongs_to_a_function():
    offered = {name for verb in KEYWORDS for name in declarations(verb)}
    assert offered == {field.name for field in fields(Options)}


@pytest.mark.parametrize("verb", Verb, ids=lambda verb: verb.name)
def test_giving_the_declared_defaults_is_the_same_as_giving_nothing(verb):
    defaults = {name: declared.default for name, declared in declarations(verb).items()}
    assert parse_options(defaults, verb) == Options()


@pytest.mark.parametrize("function", [hcmm.multiply, hcmm.persist, hcmm.svd])
def test_a_docstring_explains_the_options_of_its_function(function):
    documented = re.findall(r"^([a-z_]+)\n    \S", function.__doc__, re.MULTILINE)
    options = list(declarations(Verb[function.__name__.upper()]))
    assert documented[documented.index("client") + 1 :][: len(options)] == options


def test_an_option_of_another_operation_is_refused():
    with pytest.raises(hcmm.InputError, match="there is no option 'overwrite'"):
        parse_options({"overwrite": True}, Verb.SVD)


def test_options_that_may_hold_credentials_do_not_print():
    given = {"storage_options": {"secret": "hunter22"}, "scratch": "s3://me:hunter22@bucket"}
    assert "hunter22" not in repr(parse_options(given))


@pytest.mark.parametrize(
    ("arguments", "python", "command"),
    [
        (["top_k"], "top_k", "--top-k"),
        (["client", ...], "client=", "--scheduler"),
        (["skipna", True], "skipna=True", "--skipna"),
        (["skipna", False], "skipna=False", "no --skipna"),
        (["timeout", 600.0], "timeout=600", "--timeout 600"),
        (["dim", "time"], "dim='time'", "--dim time"),
        (["dim", ("x", "y")], "dim=('x', 'y')", "--dim x --dim y"),
        (["profile", (2, 1)], "profile=(2, 1)", "--profile 2,1"),
    ],
)
def test_an_option_is_spelled_for_its_caller(arguments, python, command):
    with process_spelling("command"):
        assert option(*arguments) == command
    assert option(*arguments) == python


def test_a_command_sets_the_spelling_of_all_threads_and_a_task_only_of_its_own():
    with ThreadPoolExecutor(1) as other:
        with process_spelling("command"):
            assert other.submit(same_call).result() == "the same command"
        with task_spelling("command"):
            assert same_call() == "the same command"
            assert other.submit(same_call).result() == "the same call"
