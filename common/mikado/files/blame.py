"""The one place where the errors of the formats' libraries become ours."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from mikado.errors import FrameError, MikadoError


@contextmanager
def blaming(name: str, kind: type[MikadoError] | None = None) -> Iterator[None]:
    """Turn whatever goes wrong while reading a file into an error that names it.

    That is a `FrameError`, unless `kind` asks for another.
    """
    ours = kind or FrameError
    try:
        yield
    except FrameError as error:
        raise (kind or type(error))(f"{name} {error}") from error
    except MikadoError as error:
        raise ours(str(error)) from error
    except ImportError as error:
        raise ours(f"{name} needs a library that is missing ({error}). Install it.") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise ours(f"{name} cannot be opened: {reason}. Check its name and permissions.") from error
    # Given damaged bytes, the formats' libraries raise nearly every kind of exception.
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise ours(
            f"{name} is damaged, or not what its name says ({cause}). Copy or save it again."
        ) from error
