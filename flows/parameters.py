"""The flows' parameters, as Prefect's form shows them, and their parsing.

Most are made from the model of the options. Those that only a flow has are declared here.
"""

import inspect
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypedDict, TypeVar

from prefect.blocks.system import Secret
from pydantic import BeforeValidator, Field

from hcmm_dask import InputError
from hcmm_dask.staged import Declaration, Options, Verb, declarations, parse_options

F = TypeVar("F", bound=Callable[..., Any])


def _as_meant(value: object) -> object:
    """Turn a `Path` into text, and trim the spaces and new lines that pasting leaves round text.

    Text stays as it is if a file has that very name.
    """
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [_as_meant(item) for item in value]
    if isinstance(value, str) and value != value.strip() and not os.path.lexists(value):
        return value.strip()
    return value


def described(kind: Any, description: str) -> Any:
    """Annotate a parameter's type with its text in the form, and with the tidying of its value."""
    return Annotated[kind, _TIDIED, Field(description=description)]


_TIDIED = BeforeValidator(_as_meant)
Text = Annotated[str, _TIDIED]
Operand = Annotated[str | list[str], _TIDIED]
OPERAND_HELP = (
    "A path or URL of a Zarr, NetCDF, HDF5 or .npy array, with #variable to choose one. "
    "A list or a pattern of files is joined along the first dimension."
)


class FlowKeywords(TypedDict, total=False):
    """The parameters that every flow has beside the options, as a type checker sees them."""

    scheduler: str | os.PathLike[str] | None
    cluster_class: str | None
    cluster_kwargs: dict[str, Any] | None
    adapt_kwargs: dict[str, Any] | None
    storage_secret: str | None


_FLOWS_OWN = {
    "scheduler": described(
        str | None,
        "A Dask scheduler, such as tcp://host:8786. By default the cluster of hcmm-flows up or of "
        "Dask's settings, or else a local one for the length of the run.",
    ),
    "cluster_class": described(
        str | None, "Create a cluster for the run, such as a dask_jobqueue.SLURMCluster."
    ),
    "cluster_kwargs": described(dict[str, Any] | None, "The arguments of cluster_class."),
    "adapt_kwargs": described(
        dict[str, Any] | None,
        "Let that cluster grow and shrink, with these arguments of its adapt().",
    ),
    "storage_secret": described(
        str | None,
        "The name of a Secret block that holds fsspec's storage options as JSON. Keep credentials "
        "out of URLs, since Prefect stores and shows every parameter.",
    ),
}
_IN_PLACE_OF = {
    "workers": ("scheduler", "workers", "cluster_class", "cluster_kwargs", "adapt_kwargs"),
    "storage_options": ("storage_secret",),
}
"""The parameters that stand in a form where the model has these options."""


def with_options(
    verb: Verb, *, first: Sequence[str] = (), without: Sequence[str] = ()
) -> Callable[[F], F]:
    """Spell out a flow's `**parameters` in its signature, from which Prefect makes the form.

    The options in `first` lead the form. A parameter that the function declares itself is kept.
    """
    options = declarations(verb)
    names = [
        name
        for option in dict.fromkeys([*first, *options])
        for name in _IN_PLACE_OF.get(option, [option])
        if name not in without
    ]

    def parameter(name: str) -> inspect.Parameter:
        default, annotation = None, _FLOWS_OWN.get(name)
        if name == "progress":  # a run has a log and never a bar, so None has no meaning of its own
            default, annotation = True, described(bool, "Log the percentage done now and then.")
        elif name in options:
            default = options[name].default
            annotation = form_field(options[name], verb, optional=default is None)
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
        )

    def spell_out(function: F) -> F:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [parameter(name) for name in names if name not in signature.parameters]
        vars(function)["__signature__"] = signature.replace(parameters=own + added)
        return function

    return spell_out


def form_field(declaration: Declaration, verb: Verb, *, optional: bool) -> Any:
    """Return the annotation with which an option appears in Prefect's form."""
    kind = str if declaration.plain_type is Path else declaration.plain_type
    description = declaration.meaning(verb).replace("`", "")
    return described(kind | None if optional else kind, description)


def options_from(parameters: Mapping[str, Any], verb: Verb = Verb.MULTIPLY) -> Options:
    """Parse the options among a flow's parameters, and load the secret that they name."""
    known = declarations(verb)
    # A field that was cleared in the form arrives as an empty string.
    given = {name: value for name, value in parameters.items() if name in known and value != ""}
    if name := parameters.get("storage_secret"):
        given["storage_options"] = _storage_options(name)
    return parse_options(given, verb)


def _storage_options(name: str) -> Mapping[str, Any]:
    secret: Any = None
    if name.replace("-", "").isalnum():
        with suppress(ValueError):
            secret = Secret.load(name)
    if secret is None:  # the name is not shown, in case it is the credential itself
        raise InputError("storage_secret names no Secret block; see `prefect block ls`")
    options = secret.get()
    if isinstance(options, str):
        with suppress(ValueError):
            options = json.loads(options)
    if not isinstance(options, Mapping):
        raise InputError(
            f'the Secret block {name} holds no JSON object; write it as {{"key": …, "secret": …}}'
        )
    return options
