"""A sequencer that uses every part of the light client. test_light_client.py runs it beside a service."""

import asyncio
import inspect
import sys

import numpy as np

from mikado_client import AsyncResultSubscriber, Control, FramePublisher, ResultError, ResultSubscriber
from mikado_client.integrations.artiq import Controller

frames, results, control, keys, calibration, scene = sys.argv[1:]
with np.load(scene) as file:
    pictures, patterns = file["pictures"], file["patterns"]


def refusal(call):
    try:
        call()
    except ResultError as error:
        return str(error)
    raise AssertionError("it did not raise")


async def in_asyncio(camera):
    async with AsyncResultSubscriber(results, keys=keys, silence=60) as subscriber:
        await subscriber.wait_for_service(60)
        camera.send(pictures[3].T.copy().T, np.int64(9), 0, parameters={"repeat": np.int16(2)})
        return await subscriber.wait_for(9, timeout=60)


with FramePublisher(frames, keys=keys) as camera, Control(control, keys=keys, timeout=60) as service:
    camera.wait_for_service(60)
    with ResultSubscriber(results, keys=keys, silence=60) as subscriber:
        artiq = Controller(subscriber)
        artiq.begin(60)
        service.resync(7)
        service.announce(7, {"detuning": 1.5})
        camera.send(pictures[0]), camera.send(pictures[1])
        first = subscriber.wait_for(7, 0, timeout=60)
        assert (first.grid().ravel() == patterns[0]).all() and first.parameters == {"detuning": 1.5}
        service.annotate(first, {"note": "µs"})
        assert subscriber.poll(60)
        camera.send(pictures[2], "text", 0)
        assert artiq.occupied("text", timeout=60) == patterns[2].tolist()
        assert "must match exactly" in refusal(lambda: subscriber.wait_for("TEXT", timeout=0))
        camera.send(pictures[0][1:], "small", 0)
        assert "refused" in refusal(lambda: subscriber.wait_for("small", timeout=60))
    last = asyncio.run(in_asyncio(camera))
    assert (last.occupied == patterns[3]).all() and last.parameters == {"repeat": 2}
    assert (service.preview(sequence=last.sequence).pixels == pictures[3]).all()
    service.load(calibration, "other")
    assert (service.describe("other")["sites"] == service.describe()["sites"][::-1]).all()

for _, method in inspect.getmembers(artiq, inspect.ismethod):
    if not method.__name__.startswith("_"):
        assert all(each.__name__ for each in inspect.getfullargspec(method).annotations.values())
print("done")
