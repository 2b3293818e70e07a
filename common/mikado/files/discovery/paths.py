"""From the files, folders and globs that a user names to a list of files in natural order."""

import glob
import os
import re
from collections.abc import Iterable, Iterator

from mikado.errors import FrameError
from mikado.files.discovery.counters import in_stated_order
from mikado.files.formats.registry import FORMATS, is_frame_file
from mikado.files.names import counting_up, natural_order
from mikado.files.remarks import remark

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def find_files(paths: Paths) -> dict[str, bool]:
    """Each file once, in order, with whether the user named it outright."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise FrameError("no frames were given. Name a file, a folder or a pattern such as shots/*.tif.")
    found, seen = {}, set()
    for argument in counting_up([os.path.expanduser(path) for path in given]):
        named = os.path.isfile(argument)
        for path in [argument] if named else _expand(argument):
            identity = os.path.normcase(os.path.abspath(path))
            if identity not in seen:
                seen.add(identity)
                found[path] = named
    return {name: found[name] for name in in_stated_order(list(found))}


def _expand(argument: str) -> list[str]:
    if os.path.isdir(argument):
        files = list(_walk(argument))
    elif matches := _matches(argument):
        files = [file for match in matches for file in _walk(match)]
    elif re.search(r"[*?]", argument):
        raise FrameError(f"no file matches {argument}. Check the pattern and the current folder.")
    else:
        raise FrameError(f"{argument} does not exist. Check the name and the current folder.")
    if not files:
        raise FrameError(f"{argument} holds no frame files. Give files that end in {' '.join(FORMATS)}.")
    return natural_order(files)


def _matches(pattern: str) -> list[str]:
    """Brackets are part of a name, as in run[1], wherever such a name exists. Else they list characters."""
    folder, rest = pattern, ""
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
        rest = pattern[len(folder) :]
    readings = (glob.escape(folder) + each for each in (rest.replace("[", "[[]"), rest))
    return next(filter(None, (glob.glob(each, recursive=True) for each in readings)), [])


def _walk(path: str) -> Iterator[str]:
    if not os.path.isdir(path) and is_frame_file(path):
        yield path
    elif os.path.isdir(path):
        for folder, folders, names in os.walk(path, onerror=_refuse):
            folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
            for link in filter(os.path.islink, (os.path.join(folder, name) for name in folders)):
                remark(f"{link} is a link to a folder, and is not followed. Name it to read its frames.")
            yield from (os.path.join(folder, name) for name in names if is_frame_file(name))


def _refuse(error: OSError) -> None:
    raise FrameError(f"cannot list {error.filename}: {error.strerror}. Check its permissions.") from error
