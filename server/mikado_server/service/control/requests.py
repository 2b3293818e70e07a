"""The requests of the control socket, and their parser."""

from typing import Annotated, Any, ClassVar, get_args

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from mikado.contract.wire import Label, ProtocolError, unpack
from mikado.contract.wire.frames import as_label
from mikado.contract.wire.packing import MAX_HEADER_BYTES, MAX_LABEL_LENGTH, Buffer, shown
from mikado.contract.wire.parameters import Parameters, as_parameters
from mikado.settings import explain
from mikado_server.service.config import Image, ImageNames, Index, Method, Name, Options


def _label(value: Any) -> Label:
    if (label := as_label(value)) is None:
        raise ValueError("it should be a whole number or short text")
    return label


Text = Annotated[str, Field(max_length=MAX_LABEL_LENGTH, strict=True)]
Sequence = Annotated[int, Field(ge=0, lt=2**63)]
Shot = Annotated[Label, PlainValidator(_label)]
ShotParameters = Annotated[Parameters, PlainValidator(as_parameters)]


class Request(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)
    request: ClassVar[str]


class Status(Request):
    request = "status"


class Describe(Request):
    request = "describe"
    calibration: Text | None = None


class Fetch(Request):
    request = "fetch"
    calibration: Text | None = None


class Results(Request):
    request = "results"
    run: Text | None = None
    after: Sequence = 0
    within: float | None = Field(None, ge=0)
    notes: Sequence | None = None


class Preview(Request):
    request = "preview"
    after: Sequence | None = None
    sequence: Sequence | None = None
    camera: Text | None = None
    image: Image | None = None


class Report(Request):
    request = "report"
    identity: Text | None = None


class Resync(Request):
    request = "resync"
    shot: Shot | None = None
    camera: Text | None = None


class Drain(Request):
    """The service's own, and never sent to it: take in all the frames that have come by now."""

    request = "change the layout"


class Announce(Request):
    request = "announce"
    shot: Shot
    parameters: ShotParameters
    camera: Text | None = None
    anew: bool = False


class Annotate(Request):
    request = "annotate"
    parameters: ShotParameters
    shot: Shot | None = None
    camera: Text | None = None
    run: Text | None = None
    sequence: Sequence | None = None


class _Change(Request):
    force: bool = False


class Load(_Change):
    request = "load"
    name: Name | None = None
    use: bool = False


class Switch(_Change):
    request = "switch"
    name: Name
    camera: Name | None = None
    image: Image | None = None


class Remove(_Change):
    request = "remove"
    name: Name


class Refit(_Change):
    request = "refit"
    name: Name | None = None
    frames: int | None = Field(None, gt=0, lt=2**31)


class SetLayout(_Change):
    request = "layout"
    name: Name | None = None
    file: Text | None = None  # the name of the file whose content is the second part
    orientation: Text | None = None
    anew: bool = False


class Learn(Request):
    request = "learn"
    frames: int | None = Field(None, gt=0, lt=2**31)
    camera: Text | None = None
    image: Image | None = None
    names: ImageNames | None = None
    lattice: bool | None = None
    spacing: float | None = Field(None, gt=0)
    gain: float | None = Field(None, gt=0)
    roi: tuple[Index | None, Index | None, Index | None, Index | None] | None = None
    file: Text | None = None  # as in `SetLayout`, where a second part holds a layout
    orientation: Text | None = None


class Activate(_Change):
    request = "activate"
    identity: Annotated[Text, Field(min_length=1)]


class SetMethod(_Change):
    request = "method"
    method: Method
    options: Options = Options()


Question = Status | Describe | Fetch | Results | Preview | Report
Order = Resync | Announce | Annotate
Change = Load | Switch | Remove | Refit | SetLayout | Activate | SetMethod

Known = Question | Order | Change | Learn

KINDS: dict[str, type[Known]] = {kind.request: kind for kind in get_args(Known)}


def parse(data: Buffer) -> Known:
    """Raises nothing but `ProtocolError`."""
    fields = unpack(data, "the request", MAX_HEADER_BYTES)
    name = fields.get("request")
    kind = KINDS.get(name) if isinstance(name, str) else None
    if kind is None:
        raise ProtocolError(f"request = {shown(name)} is unknown. Choose among {', '.join(KINDS)}.")
    try:
        return kind.model_validate({key: value for key, value in fields.items() if key in kind.model_fields})
    except ValidationError as mistakes:
        raise ProtocolError(explain(mistakes, kind)[:1000]) from None
