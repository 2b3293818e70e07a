"""Talk to the mikado service from camera drivers and sequencers. Imports neither SciPy, Numba nor Qt."""

from mikado.contract.wire import Result, ResultError
from mikado_client.asynchronous import AsyncResultSubscriber
from mikado_client.control import Candidate, Control, Preview
from mikado_client.errors import RequestRefused, ResultsMissed, ResultTimeout, ServiceUnavailable
from mikado_client.inbox import Notice
from mikado_client.publisher import FramePublisher
from mikado_client.subscriber import ResultSubscriber

__all__ = [
    "AsyncResultSubscriber",
    "Candidate",
    "Control",
    "FramePublisher",
    "Notice",
    "Preview",
    "RequestRefused",
    "Result",
    "ResultError",
    "ResultSubscriber",
    "ResultTimeout",
    "ResultsMissed",
    "ServiceUnavailable",
]
