"""A sequencer, a camera and a subscriber around the service's labelling, with a clock and no sockets."""

import itertools

from mikado.contract.wire import DOUBTFUL_LABELS, Frame, Result
from mikado.contract.wire.notes import amend
from mikado_client.inbox import Inbox
from mikado_server.service.shots.image_counter import Resync
from mikado_server.service.shots.labeller import Labeller

PIXELS = object()  # labelling only asks whether there are any


class Bench:
    """`published` has each result as it went out, and `amended` the same with the later notes applied."""

    def __init__(self, images, pause):
        self.images, self.pause = images, pause
        self.now = self.linked = 0.0
        self.published, self.amended, self.inbox = [], [], Inbox()
        self._runs, self._numbered = itertools.count(), False
        self.restart()

    def restart(self):
        self.run, self.linked = str(next(self._runs)), self.now
        self.labeller = Labeller(self.images, self.pause, lambda camera: self._numbered)

    def wait(self, seconds):
        self.now += seconds
        self.labeller.expire(self.now)
        self.publish_notes()

    def resync(self, shot=None):
        self.now += 0.001
        self.labeller.resync(None, Resync(shot, self.now, self.now))
        self._numbered = isinstance(shot, int)
        self.publish_notes()

    def receive(self, frame, **extra):
        self.now += 0.001
        fields = {"status": "ok", "run": self.run, "camera": frame.camera or "", "flags": (), "notes": 0}
        fields |= {"frame": frame.frame, "shot": frame.shot, "image": frame.image, **extra}
        self.labeller.label(frame, fields, "", self.now, self.linked, True)
        fields["sequence"] = self.labeller.sequence
        self.publish_notes()
        self.published.append(fields)
        self.amended.append(dict(fields))
        self.inbox.add(Result(dict(fields)), 0)
        return fields

    def send(self, **labels):
        return self.receive(Frame(PIXELS, **labels))

    def publish_notes(self):
        while self.labeller.notes:
            note = self.labeller.notes.popleft() | {"run": self.run}
            self.inbox.apply(note)
            for fields in self.amended if "first" in note else ():
                amend(fields, note)


def trusted(fields):
    return fields["shot"] is not None and DOUBTFUL_LABELS not in fields["flags"]
