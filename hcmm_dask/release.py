"""Which release this is. Other releases call `require`, so its name and place must not change."""

from importlib.metadata import version

RELEASE = version("hcmm-dask")


def require(release: str) -> None:
    if release != RELEASE:
        raise ImportError(f"it has hcmm-dask {RELEASE}, and the client has {release}")
