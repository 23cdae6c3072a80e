"""Deciding which of the user's `storage_options` belong to which URL, and adding defaults."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

S3_PROTOCOLS = ("s3", "s3a")
_WEB_PROTOCOLS = ("http", "https")
_CACHES = ("blockcache", "filecache", "simplecache")
_ONLY_WEB = {"allow_redirects", "auth", "cookies", "encoded", "get_client", "headers", "params"}
_ONLY_WEB |= {"proxy", "proxy_auth", "proxy_headers", "server_hostname", "ssl"}
_ALSO_WEB = {"block_size", "client_kwargs", "skip_instance_cache", "timeout"}
_S3_CLIENT = {"api_version", "aws_access_key_id", "aws_secret_access_key", "aws_session_token"}
_S3_CLIENT |= {"endpoint_url", "region_name", "use_ssl", "verify"}


def options_for(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options keyed by a start of `url` or by its protocol, or else the plain ones."""
    from fsspec import available_protocols

    protocols = set(available_protocols())
    scoped = {
        key: dict(value)
        for key, value in given.items()
        if isinstance(value, Mapping) and (key in protocols or "://" in str(key))
    }
    plain = {key: value for key, value in given.items() if key not in scoped}
    links = [url] if _protocol(url) in _WEB_PROTOCOLS else url.split("::")
    target, protocol = links[-1], _protocol(links[-1])
    starts = [key for key in scoped if "://" in key and _lies_in(target, key)]
    own = scoped[max(starts, key=len)] if starts else scoped.get(protocol)
    if len(links) == 1:
        return _suited(protocol, plain) if own is None else own
    # fsspec hands each link of a chain what is under its protocol.
    outer = {name: scoped[name] for name in map(_protocol, links[:-1]) if name in scoped}
    return outer | (plain if own is None else {protocol: own})


def with_defaults(url: str, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the options for fsspec, with our defaults for S3 and caches beneath the user's."""
    if url.partition("::")[0] in _CACHES:
        # A cache that outlives a job would serve the next one a file that has since changed.
        return {"skip_instance_cache": True, "check_files": True, **options}
    if not is_s3(url):
        return options
    # s3fs is set up for few large objects: ten connections, and a HEAD before every GET.
    client = {"max_pool_connections": 128, "retries": {"mode": "standard", "total_max_attempts": 3}}
    return {
        "max_concurrency": 1,
        **options,
        "use_listings_cache": False,
        "config_kwargs": client | dict(options.get("config_kwargs") or {}),
    }


def is_s3(url: str) -> bool:
    return _protocol(url) in S3_PROTOCOLS


def _protocol(url: str) -> str:
    return url.partition("://")[0].lower()


def _lies_in(url: str, start: str) -> bool:
    """Compare by whole names, so that a host's credentials never go to one with a longer name."""
    return (url.partition("?")[0] + "/").startswith(start.rstrip("/") + "/")


def _suited(protocol: str, plain: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the options that suit a protocol, as web servers and buckets refuse each other's."""
    if protocol in ("webdav", "webhdfs"):
        return dict(plain)
    if protocol not in _WEB_PROTOCOLS:
        return {key: value for key, value in plain.items() if key not in _ONLY_WEB}
    own = {key: value for key, value in plain.items() if key in _ONLY_WEB | _ALSO_WEB}
    if isinstance(client := own.get("client_kwargs"), Mapping):
        own["client_kwargs"] = {key: client[key] for key in client.keys() - _S3_CLIENT}
    return own
