"""The library's messages name Python's options. On the command line they must name flags."""

from __future__ import annotations

import re

_ONLY_OPTIONS = "transpose_a|transpose_b|top_k|storage_options|skipna"
_ALSO_WORDS = (
    "batch|chunks|client|code|dim|dtype|history|losses|measure|overwrite|profile|rank|redundancy"
    "|scheme|scratch|timeout|tolerance|workers"
)
_VALUE = r"True|False|'[\w-]*'|[(\[][^)\]]*[)\]]|\d[\d.]*(?:e[+-]\d+)?"
_OPTION = re.compile(
    # Users' text is in quotes or part of a path, and stays as it is.
    rf"""(?<!\w)'[^']*'|\S*/\S*
    |(?<![\w-])(?:
        (?P<given>{_ONLY_OPTIONS}|{_ALSO_WORDS})=(?P<value>{_VALUE})?
        |(?P<lead>^|raise\ |lower\ (?:the\ )?|allow\ |leave\ (?:out\ )?)
            (?P<named>{_ALSO_WORDS})(?![\w=])
        |(?P<plain>{_ONLY_OPTIONS})\b
    )""",
    re.VERBOSE,
)


def with_flags(message: str) -> str:
    return _OPTION.sub(_as_flag, message).replace("the same call", "the same command")


def _as_flag(found: re.Match[str]) -> str:
    if not (name := found["given"] or found["named"] or found["plain"]):
        return found[0]
    flag = "--scheduler" if name == "client" else f"--{name.replace('_', '-')}"
    match found["value"]:
        case None | "True":
            return (found["lead"] or "") + flag
        case "False":
            return f"no {flag}"
        case value:
            return f"{flag} " + re.sub(r"[][()' ]", "", value).rstrip(",")
