"""Moving chunks and pieces to and from a store.

s3fs is the client for S3, since `storage_options` are its options. obstore is kept beside it for
these bulk transfers alone: it gets or puts 64 kB in a fifth of s3fs's CPU time and 4 MB in half,
and does not hold the GIL.

obstore is given the address and credentials that s3fs has settled on, and only its successes are
believed. Whatever else it answers, s3fs is asked again, and decides what is missing, worth another
try, or an error.
"""

from __future__ import annotations

import logging
import os
import re
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from hcmm_dask.storage.access import is_s3
from hcmm_dask.storage.locations import Location

if TYPE_CHECKING:
    from obstore.store import S3Credential, S3Store
    from s3fs import S3FileSystem

T = TypeVar("T")
logger = logging.getLogger(__name__)
Data = bytes | memoryview

# Any other option may say how to encrypt, whom to bill, or which proxy and certificate to use.
_SHARED_OPTIONS = {"anon", "endpoint_url", "key", "profile", "secret", "token", "use_ssl"}
_SHARED_OPTIONS |= {"region_name", "max_pool_connections", "retries"}
_SHARED_OPTIONS |= {"client_kwargs", "config_kwargs", "max_concurrency", "use_listings_cache"}
_PLAIN_PATH = re.compile(r"[\w.-]+(/\.?[\w=-][\w.=-]*)+", re.ASCII)
"""obstore and s3fs spell the paths that match this alike."""
_LEASE = timedelta(minutes=10)  # botocore renews credentials that have less than this left
_PROCESS = os.getpid()  # obstore's threads do not survive a fork


def download(location: Location, key: str, start: int = 0, stop: int | None = None) -> Data | None:
    """Read a range of bytes as `Location.read` does, for a `start` that is not negative."""

    def get(store: S3Store, name: str) -> Data:
        wanted: Any = {"range": (start, stop)} if stop else {"range": {"offset": start}}
        return memoryview(store.get(name, options=wanted if start or stop else None).bytes())

    return _by_obstore(location, key, get) or location.read(key, start, stop)


def upload(location: Location, key: str, data: bytes) -> None:
    """Write one object to a remote store."""

    def put(store: S3Store, name: str) -> object:
        return store.put(name, data, use_multipart=False)

    if not _by_obstore(location, key, put):
        filesystem, path = location.filesystem, location.path(key)
        location.attempt("write", key, lambda: filesystem.pipe_file(path, data))


def _by_obstore(location: Location, key: str, request: Callable[[S3Store, str], T]) -> T | None:
    if not is_s3(location.url) or os.getpid() != _PROCESS:
        return None
    if not _PLAIN_PATH.fullmatch(path := location.path(key)):
        return None
    bucket, _, name = path.partition("/")
    return _bucket(location.filesystem, bucket).attempt(request, name)


class _Bucket:
    """obstore's client for one bucket, which is given up if it fails before it has ever worked."""

    def __init__(self, filesystem: S3FileSystem, name: str) -> None:
        self._open = partial(_open, filesystem, name)
        self._store: S3Store | None = None
        self._given_up, self._has_worked = (
            not (find_spec("obstore") and _suits_obstore(filesystem)),
            False,
        )
        self._lock = threading.Lock()

    def attempt(self, request: Callable[[S3Store, str], T], name: str) -> T | None:
        if self._given_up and not self._has_worked:
            return None
        try:
            with self._lock:
                self._store = self._store or self._open()
            answer = request(self._store, name)
        except FileNotFoundError:
            return None
        except ImportError:  # obstore is optional
            self._given_up = True
            return None
        except _refusals() as error:  # the bucket may be in another region, say
            logger.debug("obstore leaves a request to s3fs after a %s", type(error).__name__)
            self._given_up = True
            return None
        self._has_worked = True
        return answer


_bucket = lru_cache(maxsize=64)(_Bucket)


def _refusals() -> tuple[type[Exception], ...]:
    from obstore.exceptions import BaseError

    return BaseError, OSError, ValueError


def _suits_obstore(filesystem: S3FileSystem) -> bool:
    from s3fs import S3FileSystem

    return type(filesystem) is S3FileSystem and _SHARED_OPTIONS.issuperset(
        [*filesystem.storage_options, *filesystem.client_kwargs, *filesystem.config_kwargs]
    )


def _open(filesystem: S3FileSystem, bucket: str) -> S3Store:
    """Open a bucket with all of s3fs's settings, or obstore would use the environment's."""
    from obstore.store import S3Store

    client = filesystem.s3.meta
    return S3Store(
        bucket,
        endpoint=client.endpoint_url,
        aws_endpoint_url_s3=client.endpoint_url,
        region=client.region_name.replace("aws-global", "us-east-1"),
        virtual_hosted_style_request=False,
        skip_signature=filesystem.anon,
        credential_provider=partial(_credentials, filesystem),
        client_options={"allow_http": True, "read_timeout": "60s", "timeout": "1h"},
        retry_config={"max_retries": 0},
    )


def _credentials(filesystem: S3FileSystem) -> S3Credential:
    from fsspec.asyn import sync

    async def of_session() -> tuple[str, str, str | None]:
        if (credentials := await filesystem.session.get_credentials()) is None:
            raise PermissionError("there are no credentials")
        found = await credentials.get_frozen_credentials()
        return found.access_key, found.secret_key, found.token

    given = filesystem.key, filesystem.secret, filesystem.token
    key, secret, token = given if filesystem.key else sync(filesystem.loop, of_session)
    expiry = datetime.now(UTC) + _LEASE
    return {"access_key_id": key, "secret_access_key": secret, "token": token, "expires_at": expiry}
