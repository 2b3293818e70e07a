"""Why a client has no answer to give."""

from mikado.contract.wire import ResultError
from mikado.errors import MikadoError


class ResultTimeout(ResultError, TimeoutError):
    """The result did not come in time."""


class ServiceUnavailable(ResultTimeout):
    """The service is not running, or cannot be reached. Its clients recover once it is back."""


class ResultsMissed(ResultError):
    """Some frames will never have a result here. The next call goes on with those that do."""


class RequestRefused(MikadoError):
    """The service would not do what was asked, and is as it was."""
