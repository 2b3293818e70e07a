"""Which shot a set of parameters belongs to. No I/O.

Labels repeat from scan to scan, so a label alone never decides. Where the shot is not certain, the request
is refused or the shot gets nothing.
"""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import Any

from mikado.contract.wire import DOUBTFUL_LABELS, Frame, Label, ProtocolError
from mikado.contract.wire.notes import PARAMETERS, Note
from mikado.contract.wire.parameters import Parameters, as_parameters
from mikado.errors import MikadoError
from mikado_server.service.shots.frame_numbers import Step

MAX_ANNOUNCED = 10_000  # shots that wait for their frames, of all cameras
RECENT_SHOTS = 1000  # that can still be annotated
_MAX_IMAGES = 1000  # of a shot that can be annotated
_MAX_CAMERAS = 64


@dataclass(slots=True)
class _Shot:
    camera: str
    label: Label
    parameters: Parameters
    started: int  # how many announcements had been made by then
    image: int = 0  # the last one
    sequences: list[int] = field(default_factory=list)


class ParameterBook:
    """Belongs to the frame loop."""

    def __init__(self) -> None:
        # By camera, in the order of the shots, with their serial numbers. None stands for the only camera.
        self._announced: dict[str | None, OrderedDict[Label, tuple[int, Parameters]]] = {}
        self._serial = 0
        self._current: dict[str, _Shot] = {}
        self._recent: deque[_Shot] = deque(maxlen=RECENT_SHOTS)

    def announce(self, label: Label, parameters: Parameters, camera: str | None, anew: bool) -> None:
        """For the next shot of that label. `anew` first drops the announcements that still wait."""
        camera = self._which(camera)
        if anew:
            self._announced.pop(None, None)
            self._announced.pop(camera, None)
        if any(label in self._announced.get(each, ()) for each in (camera, None)):
            raise MikadoError(
                f"shot {label!r} was announced already, and its frames have not come. Wait for its result "
                "first. After an aborted scan, announce the first shot with anew=True."
            )
        if sum(map(len, self._announced.values())) >= MAX_ANNOUNCED:
            raise MikadoError(
                f"{MAX_ANNOUNCED:,} announced shots wait for their frames. Announce fewer ahead, and check "
                "that the frames carry the same labels. anew=True drops those that wait."
            )
        self._serial += 1
        self._announced.setdefault(camera, OrderedDict())[label] = self._serial, parameters

    def annotate(
        self, parameters: Parameters, label: Label | None, camera: str | None, sequence: int | None
    ) -> Note:
        """For the shot of a result, or else for a camera's latest shot, which must have that label."""
        shot = self._latest(label, camera) if sequence is None else self._of_result(sequence)
        if repeated := sorted(parameters.keys() & shot.parameters.keys()):
            raise MikadoError(
                f"shot {shot.label!r} has {repeated[0]!r} already. If a newer shot of that label is meant, "
                "wait for its result, and annotate that."
            )
        if len(shot.sequences) > _MAX_IMAGES:
            raise MikadoError(f"shot {shot.label!r} has over {_MAX_IMAGES:,} images. Announce it instead.")
        shot.parameters = as_parameters(shot.parameters | parameters)
        sequences = shot.sequences.copy()
        where = {"camera": shot.camera, "shot": shot.label, "first": sequences[0], "last": sequences[-1]}
        return {"kind": PARAMETERS, **where, "sequences": sequences, "parameters": parameters}

    def attach(self, frame: Frame, step: Step | None, fields: dict[str, Any], sequence: int) -> None:
        """Give a result the parameters of its shot."""
        camera, label, image = fields["camera"], fields["shot"], fields["image"] or 0
        if label is None:
            if frame.parameters:
                fields["parameters"] = frame.parameters
            return
        shot = self._current.get(camera)
        if shot is None or shot.label != label or not _follows(shot.image, image, step):
            shot = self._begin(camera, label, shot)
        shot.image = image
        if len(shot.sequences) <= _MAX_IMAGES:
            shot.sequences.append(sequence)
        if frame.parameters and not _merge(shot, frame.parameters):
            fields["flags"] = (DOUBTFUL_LABELS,)
        if shot.parameters:
            fields["parameters"] = shot.parameters

    def _begin(self, camera: str, label: Label, before: _Shot | None) -> _Shot:
        if before is None and len(self._current) >= _MAX_CAMERAS:
            del self._current[next(iter(self._current))]
        if before is None and not self._current and None in self._announced:
            self._announced.setdefault(camera, self._announced.pop(None))
        parameters: Parameters = {}
        if waiting := self._announced.get(camera):
            # Shots come in the order announced, so those before this one are not coming. A shot that was
            # not announced ends the plan, apart from what was announced since the last shot began.
            serial, parameters = waiting.get(label) or (before.started if before else 0, {})
            while waiting and next(iter(waiting.values()))[0] <= serial:
                waiting.popitem(last=False)
        shot = self._current[camera] = _Shot(camera, label, parameters, self._serial)
        self._recent.append(shot)
        return shot

    def _which(self, camera: str | None) -> str | None:
        if camera is None and len(self._current) > 1:
            raise MikadoError(f"shots come from {sorted(self._current)[:20]}. Say which with camera=.")
        return next(iter(self._current), None) if camera is None else camera

    def _latest(self, label: Label | None, camera: str | None) -> _Shot:
        camera = self._which(camera)
        shot = None if camera is None else self._current.get(camera)
        if shot is None or shot.label != label:
            latest = "no labelled shot has come" if shot is None else f"the latest shot is {shot.label!r}"
            raise MikadoError(
                f"{latest}, not {label!r}. Wait for the shot's result and annotate that, "
                "or announce the parameters before the shot."
            )
        return shot

    def _of_result(self, sequence: int) -> _Shot:
        for shot in reversed(self._recent):
            if sequence in shot.sequences:
                return shot
        raise MikadoError(
            f"result {sequence} is of none of the last {RECENT_SHOTS:,} shots. "
            "Annotate sooner, and give the frames a shot label."
        )


def _follows(before: int, image: int, step: Step | None) -> bool:
    """Whether an image is of the same shot as the one before it, with no room for another shot between."""
    return image > before and (step is None or (step.exact and step.lost < image - before))


def _merge(shot: _Shot, more: Parameters) -> bool:
    """False, with nothing changed, if they contradict the shot's or take it over the limits."""
    if more.items() <= shot.parameters.items():
        return True
    if any(shot.parameters.get(name, value) != value for name, value in more.items()):
        return False
    try:
        shot.parameters = as_parameters(shot.parameters | more) if shot.parameters else more
    except ProtocolError:
        return False
    return True
