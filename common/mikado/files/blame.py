"""The one place where the errors of the formats' libraries become ours."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from mikado.errors import FrameError, MikadoError


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn whatever goes wrong while reading a file into a `FrameError` that names it."""
    try:
        yield
    except FrameError as error:
        raise type(error)(f"{name} {error}") from error
    except MikadoError as error:
        raise FrameError(str(error)) from error
    except ImportError as error:
        raise FrameError(f"{name} needs a library that is missing ({error}). Install it.") from error
    except (FileNotFoundError, PermissionError) as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise FrameError(f"{name} cannot be opened: {reason}. Check its name and permissions.") from error
    # Given damaged bytes, the formats' libraries raise nearly every kind of exception.
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise FrameError(
            f"{name} is damaged, or not what its name says ({cause}). Copy or save it again."
        ) from error
