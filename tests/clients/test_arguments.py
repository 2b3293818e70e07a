"""What the clients' objects print, and what they say of a wrong argument."""

import numpy as np
import pytest

from lab_scene import header, small_array
from mikado import MikadoError
from mikado_client import Candidate, Control, FramePublisher, Notice, Preview, Result, ResultSubscriber
from mikado_client.statistics import ShotStatistics, SiteStatistics
from processes import free_endpoint

RESULT = Result.from_bytes(header(1, small_array(), np.arange(20) % 2))


@pytest.fixture(scope="module")
def objects():
    statistics = ShotStatistics()
    for _ in range(5):
        statistics.add(RESULT, small_array().site_brightness)
    (stream,) = statistics.streams.values()
    with (
        FramePublisher(free_endpoint()) as camera,
        ResultSubscriber(free_endpoint()) as results,
        Control(free_endpoint(), timeout=0.05) as control,
    ):
        yield {
            "camera": camera,
            "results": results,
            "control": control,
            "shots": statistics,
            "stream": stream,
        }


def test_every_public_object_has_a_short_repr(objects):
    stream = objects["stream"]
    histogram = stream.sites.total.histogram()
    others = stream.sites, stream.sites.total, histogram, stream.trends, stream.trends.points(), RESULT
    candidate = Candidate("ab12", 100, {}, [], [], None, bytes(10**5), bytes(10**5))
    for each in (
        *objects.values(),
        *others,
        candidate,
        Preview(RESULT, np.ones((99, 99))),
        Notice("lost", "3"),
    ):
        assert repr(each).startswith(f"<{type(each).__name__}") and len(repr(each)) < 100
        assert " at 0x" not in repr(each)


WRONG = {
    "timeout": [
        lambda o: Control(timeout="5"),
        lambda o: o["results"].receive("soon"),
        lambda o: o["camera"].wait_for_service(float("nan")),
        lambda o: o["camera"].close(None),
    ],
    "keys": [lambda o: Control(keys=5)],
    "silence": [lambda o: ResultSubscriber(silence="5")],
    "accept": [lambda o: ResultSubscriber(accept=True)],
    "queue_mb": [lambda o: FramePublisher(free_endpoint(), queue_mb=None)],
    "shot": [lambda o: o["results"].wait_for(None), lambda o: o["control"].resync(object())],
    "image": [lambda o: o["results"].wait_for(1, [0])],
    "camera": [lambda o: o["results"].wait_for(1, camera=0)],
    "calibration": [lambda o: o["control"].load(5), lambda o: o["control"].describe(small_array())],
    "candidate": [lambda o: o["control"].activate(None)],
    "roi": [lambda o: o["control"].learn(roi=(0, 10, 0, 10))],
    "layout": [lambda o: o["control"].set_layout(None), lambda o: o["control"].set_layout({"x": [1]})],
    "Transpose": [lambda o: o["control"].set_layout(np.ones((2, 5)))],
    "names": [lambda o: o["control"].set_layout({"points": [[0, 0]], "names": "abc"})],
    "absent.csv": [lambda o: o["control"].set_layout("absent.csv")],
    "quantity": [lambda o: RESULT.grid("atom")],
    "window": [lambda o: ShotStatistics(window="all")],
    "site_brightness": [lambda o: SiteStatistics(small_array())],
    "result": [lambda o: o["shots"].add(np.ones(20), np.ones(20))],
    "sites": [lambda o: o["stream"].sites.total.loading([20]), lambda o: o["stream"].trends.points("q1")],
    "bins": [lambda o: o["stream"].sites.total.histogram().merged(0)],
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_argument_is_named(objects, name):
    for call in WRONG[name]:
        with pytest.raises(MikadoError, match=name):
            call(objects)
