"""Opening HDF5 files, and finding the other files that they point to.

Left to itself, HDF5 reads fill values for a virtual dataset's sources that it cannot find and
zeros past the end of an external file, and takes a link out of a remote file to lead back into it.
"""

from __future__ import annotations

import itertools
import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from hcmm_dask.errors import CorruptDataError, InputError, StorageError
from hcmm_dask.sources.formats.gc_pause import gc_paused
from hcmm_dask.sources.formats.single_file import open_binary
from hcmm_dask.storage.locations import Location, local_location

_MOST_HOPS = 16  # HDF5's own limit on links in a row


class FileNode(NamedTuple):
    """A group or dataset, and the file that it is in."""

    location: Location
    node: Any


class OpenFiles:
    """The HDF5 files that following some links has opened."""

    def __init__(self) -> None:
        self._files: dict[Location, h5py.File] = {}
        self._stack = ExitStack()

    def root(self, location: Location) -> FileNode:
        if location not in self._files:
            with ExitStack() as stack:
                if location.remote:
                    stack.enter_context(gc_paused())
                self._files[location] = stack.enter_context(open_file(location))
                self._stack.push(stack.pop_all())
        return FileNode(location, self._files[location])

    def follow(self, start: FileNode, path: str, hops: int = 0) -> FileNode | None:
        """Return what `path` leads to through soft and external links, or None if it is missing."""
        found: FileNode | None = start._replace(node=start.node.file) if path[:1] == "/" else start
        for name in path.split("/"):
            if found is not None and name not in ("", "."):
                found = self._step(found, name, hops)
        return found

    def close(self) -> None:
        self._files.clear()
        self._stack.close()

    def _step(self, start: FileNode, name: str, hops: int) -> FileNode | None:
        location, group = start
        key = name.encode(errors="surrogateescape")
        if not isinstance(group, h5py.Group) or not group.id.links.exists(key):
            return None
        kind = group.id.links.get_info(key).type
        if kind == h5py.h5l.TYPE_HARD:
            return FileNode(location, group[key])
        subject, target = f"{location.name} has a link {name!r}", group.id.links.get_val(key)
        if hops == _MOST_HOPS:
            raise InputError(f"{subject} that leads round in a circle; mend the file")
        if kind == h5py.h5l.TYPE_EXTERNAL:
            file, target = os.fsdecode(target[0]), target[1]
            if (other := _linked_file(location, file)) is None:
                raise InputError(f"{subject} to the file {file!r}, which is missing; put it back")
            start = self.root(other)
        if (found := self.follow(start, text_of(target), hops + 1)) is None:
            raise InputError(
                f"{subject} to {text_of(target)!r}, which is not in {start.location.name}; "
                "mend the file"
            )
        return found


class Prefixes(NamedTuple):
    """Folders in which HDF5 is to look first, so that a worker finds what the client did."""

    virtual: str = ""
    external: str = ""

    def open(self, file: h5py.File, path: str) -> h5py.Dataset:
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_virtual_prefix(os.fsencode(self.virtual))
        access.set_efile_prefix(os.fsencode(self.external))
        key = path.encode(errors="surrogateescape")
        return h5py.Dataset(h5py.h5d.open(file.id, key, access), readonly=True)


class BackingFiles:
    """The files that hold a dataset's values. Creating it raises unless HDF5 will find them all."""

    def __init__(self, name: str, dataset: FileNode, given: Prefixes | None = None) -> None:
        self._name, self._given, self._open = name, given or Prefixes(), OpenFiles()
        self._elsewhere = {*_folders(dataset.location)} - {_folder(dataset.location.url)}
        self.files: list[Location] = []
        self.prefixes = Prefixes()
        try:
            self._visit(dataset, 0)
        finally:
            self._open.close()

    def _visit(self, dataset: FileNode, depth: int) -> None:
        if depth == _MOST_HOPS:
            raise InputError(f"{self._name} is a virtual dataset of itself; mend the file")
        _require_filters(self._name, dataset.node)
        given = Prefixes() if depth else self._given  # HDF5 does not hand them down
        self._visit_external(dataset, given.external, depth)
        properties = dataset.node.id.get_create_plist()
        for number in range(properties.get_virtual_count() if dataset.node.is_virtual else 0):
            for source in self._sources(dataset, properties, number, given.virtual):
                self._note(dataset, source.location)
                self._visit(source, depth + 1)

    def _visit_external(self, dataset: FileNode, prefix: str, depth: int) -> None:
        left = dataset.node.size * dataset.node.id.get_type().get_size()
        for name, offset, size in dataset.node.external or ():
            if (due := min(left, size)) <= 0:
                return
            left -= due
            self._require_local(dataset)
            folders = _from_environment("HDF5_EXTFILE_PREFIX", dataset.location) or (
                [prefix] if prefix else _folders(dataset.location, 0)[: 1 if depth else None]
            )
            folder = next((one for one in folders if Path(one, name).is_file()), None)
            if folder is None:
                raise self._gone(str(Path(folders[0], name)))
            if (stored := Path(folder, name).stat().st_size) < offset + due:
                raise CorruptDataError(
                    f"{Path(folder, name)}, which holds values of {self._name}, is cut short: it "
                    f"has {stored} bytes where {offset + due} are due; restore it from a copy"
                )
            self.prefixes = self.prefixes._replace(external=self.prefixes.external or folder)
            self._note(dataset, local_location(str(Path(folder, name))))

    def _sources(
        self, dataset: FileNode, properties: Any, number: int, prefix: str
    ) -> Iterator[FileNode]:
        """Yield the source of one mapping, or each of a series that is numbered by `%b`."""
        names = properties.get_virtual_filename(number), properties.get_virtual_dsetname(number)
        series = any("%b" in name.replace("%%", "") for name in names)
        for count in itertools.count() if series else [0]:
            file, path = (
                "%".join(part.replace("%b", str(count)) for part in name.split("%%"))
                for name in names
            )
            root = self._source_file(dataset, file, prefix)
            source = root and self._open.follow(root, path)
            if source and isinstance(source.node, h5py.Dataset):
                self._require_extent(source, properties, number)
                yield source
            elif series and count:
                return
            else:
                raise self._gone(f"{root.location.name}#{path}" if root else file)

    def _source_file(self, dataset: FileNode, name: str, prefix: str) -> FileNode | None:
        if name == ".":
            return dataset._replace(node=dataset.node.file)
        self._require_local(dataset)
        first = _from_environment("HDF5_VDS_PREFIX", dataset.location) or [prefix]
        if (found := _search(name, [*filter(None, first), *_folders(dataset.location)])) is None:
            return None
        if found[0] in self._elsewhere and not self.prefixes.virtual:
            self.prefixes = self.prefixes._replace(virtual=found[0])
        return self._open.root(found[1])

    def _require_extent(self, source: FileNode, properties: Any, number: int) -> None:
        target = properties.get_virtual_vspace(number)
        if _is_unlimited(target) or not target.get_select_npoints():
            return
        wanted, shape = properties.get_virtual_srcspace(number), source.node.shape
        if wanted.get_select_type() == h5py.h5s.SEL_ALL:
            fits = source.node.size >= target.get_select_npoints()
        else:
            last = wanted.get_select_bounds()[1]
            fits = len(last) == len(shape) and all(map(int.__lt__, last, shape))
        if not fits:
            raise StorageError(
                f"{self._name} takes more from {source.location.name}#{source.node.name[1:]} than "
                f"its shape {shape} holds; complete that file, or make the virtual dataset again"
            )

    def _note(self, dataset: FileNode, file: Location) -> None:
        if file != dataset.location:
            self._require_local(dataset)
            self.files += [] if file in self.files else [file]

    def _require_local(self, dataset: FileNode) -> None:
        if dataset.location.remote:
            raise InputError(
                f"{self._name} keeps its values in other files, "
                "which HDF5 cannot follow on remote storage; name one of those files"
            )

    def _gone(self, name: str) -> StorageError:
        return StorageError(
            f"{name} is gone, or cannot be seen from this machine, and {self._name} takes values "
            "from it; put it back beside that file"
        )


def open_file(location: Location, *, by_name: bool = True) -> h5py.File:
    """Open a file read-only, without a lock, and apart from other users of HDF5 in this process.

    HDF5 merges the handles that one driver has on a file, and refuses one whose mode or locking
    differs from the first. Through a Python file nothing is merged. But only a file opened
    `by_name` finds a virtual dataset's sources, and for that a driver serves that nobody else uses.
    """
    if by_name and not location.remote:
        with suppress(OSError):  # this driver does not say why, and the other one does
            return h5py.File(location.alias or location.url, "r", driver="stdio", locking=False)
    try:
        file = h5py.File(open_binary(location), "r")
    except OSError as error:
        kind = CorruptDataError if "truncated" in str(error) else StorageError
        raise kind(f"Cannot open the HDF5 file {location.name}: {reason_of(error)}") from error
    if by_name and not location.remote:
        raise StorageError(f"Cannot open the HDF5 file {location.name}; check that it is readable")
    return file


def filters_of(dataset: h5py.Dataset) -> list[tuple[int, tuple[int, ...]]]:
    """Return the number and the settings of each of a dataset's filters."""
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[:3:2] for index in range(properties.get_nfilters())]


def text_of(name: str | bytes) -> str:
    """Return an HDF5 name as text, keeping any bytes that are not UTF-8."""
    return name if isinstance(name, str) else name.decode(errors="surrogateescape")


def reason_of(error: Exception) -> str:
    """Return an error's message on one line."""
    return " ".join(str(error).split())


def _require_filters(name: str, dataset: h5py.Dataset) -> None:
    numbers = [number for number, _ in filters_of(dataset)]
    if not all(map(h5py.h5z.filter_avail, numbers)):
        import hdf5plugin  # noqa: F401 (importing it registers Zstandard, Blosc, LZ4 and others)
    for number in itertools.filterfalse(h5py.h5z.filter_avail, numbers):
        raise InputError(
            f"{name} needs HDF5 filter {number}, which is not installed; "
            "put its plugin on HDF5_PLUGIN_PATH, or convert the file with h5repack"
        )


def _is_unlimited(space: Any) -> bool:
    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return regular and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab())


def _linked_file(home: Location, name: str) -> Location | None:
    if not home.remote:
        found = _search(name, [*_from_environment("HDF5_EXT_PREFIX", home), *_folders(home)])
        return found and found[1]
    # An absolute path means nothing on a server, and must not lead to this machine's files.
    relative = posixpath.basename(name) if name[:1] == "/" else posixpath.normpath(name)
    for part in ("..", *relative.split("/")):
        if part != "..":
            home /= part
        elif above := home.split():
            home = above[0]
        else:
            return None
    return home if home.exists() else None


def _search(name: str, folders: list[str]) -> tuple[str, Location] | None:
    """Look for a file as HDF5 would, and return the first folder that has it, with the file."""
    if Path(name).is_absolute():
        if Path(name).is_file():
            return "", local_location(name)
        name = Path(name).name
    present = (folder for folder in folders if Path(folder, name).is_file())
    return next(((folder, local_location(str(Path(folder, name)))) for folder in present), None)


def _folders(home: Location, rank_of_current: int = 1) -> list[str]:
    """Return the folders that HDF5 searches: the file's as named, the current, and its real one."""
    folders = [_folder(home.alias or home.url), _folder(home.url)]
    folders.insert(rank_of_current, str(Path.cwd()))
    return folders


def _from_environment(variable: str, home: Location) -> list[str]:
    folders = os.environ.get(variable, "").replace("${ORIGIN}", _folders(home)[0])
    return [folder for folder in folders.split(os.pathsep) if folder]


def _folder(path: str) -> str:
    return str(Path(path).parent)
