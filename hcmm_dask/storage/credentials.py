"""Keeping credentials out of messages."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

# A password may hold a slash, as AWS secrets do; digits and a slash are a port instead.
_USER_INFO = re.compile(r"(?<=://)([^/\s]*|[^/\s:@]*:(?!:|\d+/)[^\s@]*)@")
_QUERY = re.compile(r"\?[^\s'\"]+?(?=::|[\s'\"]|$)")
_HARMLESS_OPTIONS = {"endpoint_url", "region_name", "profile", "protocol", "target_protocol"}
_SECRET_VARIABLES = re.compile(r"(AWS|AZURE|GOOGLE|FSSPEC)_.*(KEY|SECRET|TOKEN|CONNECTION).*")


def redact(text: str) -> str:
    """Return `text` with the user, password and query taken out of every URL in it."""
    return _QUERY.sub("", _USER_INFO.sub("", text))


def scrub(text: str, url: str, options: Mapping[str, Any]) -> str:
    """Return `text` without any credential of the URL, the options or the environment."""
    secrets = {*_option_secrets(options)}
    secrets |= {value for key, value in os.environ.items() if _SECRET_VARIABLES.fullmatch(key)}
    secrets |= {user.partition(":")[2] or user for user in _USER_INFO.findall(url)}
    secrets |= set(re.findall(r"[?&][^=&]+=([^&]{8,})", url))
    text = redact(text) if url else text
    for secret in sorted(secrets | set(map(unquote, secrets)), key=len, reverse=True):
        if len(secret) > 3:  # Anything shorter would blank out parts of ordinary words.
            text = text.replace(secret, "***")
    return text


def _option_secrets(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for key in value.keys() - _HARMLESS_OPTIONS:
            yield from _option_secrets(value[key])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _option_secrets(item)
