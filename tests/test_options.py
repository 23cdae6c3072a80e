"""The model of the options, what is derived from it, and how messages name an option."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Literal, get_origin, get_type_hints

import pytest

import hcmm_dask as hcmm
from hcmm_dask.errors import option, process_spelling, same_call, task_spelling
from hcmm_dask.options import (
    Operation,
    Options,
    PersistKeywords,
    RunKeywords,
    StoredSvdKeywords,
    SvdKeywords,
    declarations,
    parse_options,
)

KEYWORDS = {
    Operation.MULTIPLY: RunKeywords,
    Operation.PERSIST: PersistKeywords,
    Operation.SVD: SvdKeywords,
    Operation.STORED_SVD: StoredSvdKeywords,
}


@pytest.mark.parametrize("operation", KEYWORDS, ids=lambda operation: operation.name)
def test_a_type_checker_sees_the_declared_options(operation):
    hints = get_type_hints(KEYWORDS[operation])
    assert hints.keys() == declarations(operation).keys()
    for name, declared in declarations(operation).items():
        if declared.plain_type in (bool, int, float) or get_origin(declared.plain_type) is Literal:
            assert hints[name] | declared.plain_type == hints[name] | hints[name], name


def test_every_option_belongs_to_a_function():
    offered = {name for operation in KEYWORDS for name in declarations(operation)}
    assert offered == {field.name for field in fields(Options)}


@pytest.mark.parametrize("operation", Operation, ids=lambda operation: operation.name)
def test_giving_the_declared_defaults_is_the_same_as_giving_nothing(operation):
    defaults = {name: declared.default for name, declared in declarations(operation).items()}
    assert parse_options(defaults, operation) == Options()


@pytest.mark.parametrize("function", [hcmm.multiply, hcmm.persist, hcmm.svd])
def test_a_docstring_explains_the_options_of_its_function(function):
    documented = re.findall(r"^([a-z_]+)\n    \S", function.__doc__, re.MULTILINE)
    options = list(declarations(Operation[function.__name__.upper()]))
    assert documented[documented.index("client") + 1 :][: len(options)] == options


def test_an_option_of_another_operation_is_refused():
    with pytest.raises(hcmm.InputError, match="there is no option 'overwrite'"):
        parse_options({"overwrite": True}, Operation.SVD)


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
