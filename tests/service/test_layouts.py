"""New holograms, on a real service and in its parts."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from holograms import GRID, ORIENTATION, RING, Lab, apparatus, grid, ring, with_layout, write_layout
from mikado import Calibration, Layout, MikadoError, Simulator
from mikado.analysis import open_results
from mikado.contract.wire import Frame
from mikado_client import RequestRefused
from mikado_client.integrations.artiq import Controller
from mikado_server.service.calibrations import layouts
from mikado_server.service.calibrations.hologram_frames import of_present_hologram
from mikado_server.service.calibrations.setup import DEFAULT, MAX_LAYOUTS, Entry, LayoutSwitch, Setup
from mikado_server.service.control import requests
from mikado_server.service.frames.recent import Seen
from mikado_server.service.shots.shot_setups import ShotSetups
from processes import PATIENCE, Service, mikado, until


@pytest.fixture(scope="module")
def calibration():
    return with_layout()


@pytest.fixture(scope="module")
def running(calibration, tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    calibration.save(folder / "cal.npz")
    with Service(folder / "cal.npz") as service:
        yield service, Lab(service)


@pytest.fixture
def lab(running):
    _, lab = running
    lab.control.set_layout(GRID)
    lab.load_hologram(GRID)
    return lab


def test_a_new_hologram_is_read_at_once_from_a_file_or_from_arrays(running, lab, tmp_path):
    before, right = lab.take(3)
    assert right
    file = write_layout(tmp_path / "ring.csv", RING)
    done = mikado("calibrations", "layout", file, "--control", running[0].control)
    assert "12 sites" in done.stdout and "not refitted yet" in done.stdout, done.stderr
    lab.load_hologram(RING)
    result, right = lab.take(5)
    assert right and result.layout != before.layout

    described = lab.control.describe()
    assert described["names"] == list(RING.names) and described["layout"]["identity"] == result.layout
    assert np.array_equal(described["layout"]["points"], RING.points)
    earlier = lab.control.describe(before.calibration)["layout"]
    assert (earlier["unit"], earlier["columns"]) == ("um", {"zone": list(GRID.zones)})

    (status,) = lab.control.set_layout(earlier)["calibrations"]
    assert (status["identity"], status["cached_layouts"][0]) == (before.calibration, result.layout)
    (status,) = lab.control.set_layout({"points": RING.points.tolist(), "names": RING.names})["calibrations"]
    assert status["identity"] == result.calibration
    lab.control.set_layout(RING.points)
    assert lab.control.describe()["names"][:2] == ["0", "1"]


def test_a_shot_ends_with_the_layout_that_it_began_with(lab):
    truths = [lab.send("split", 0)]
    first = lab.result("split", 0)
    lab.control.set_layout(RING)
    truths += [lab.send("split", image) for image in (1, 2)]
    results = [first, lab.result("split", 1), lab.result("split", 2)]
    assert {result.layout for result in results} == {first.layout}
    assert np.array_equal([result.occupied for result in results], truths)
    lab.load_hologram(RING)
    assert lab.take()[1]


def test_a_layout_that_cannot_serve_is_refused_and_changes_nothing(lab, tmp_path):
    (tmp_path / "twice.csv").write_text("name,x,y\na,0,0\na,4,0\n", "utf-8")
    (tmp_path / "empty.csv").touch()
    for layout, options, words in (
        (tmp_path / "twice.csv", {}, "called 'a'"),
        (tmp_path / "empty.csv", {}, "empty.csv"),
        (RING.replace(unit="MHz"), {}, "in MHz"),
        (100 * RING.points, {}, "frame"),
        ({"points": RING.points, "names": ["one"]}, {}, "names"),
        (RING, {"orientation": "left,up"}, "contradicts"),
        (GRID, {"orientation": "left,up"}, "contradicts"),
        (RING, {"name": "typo"}, "no calibration is called"),
    ):
        with pytest.raises(RequestRefused, match=words):
            lab.control.set_layout(layout, **options)
    assert lab.take()[1]


def test_the_artiq_controller_switches_too(running, lab):
    controller = Controller(running[0].subscriber())
    assert controller.set_layout(RING.points.tolist()) == [str(number) for number in range(12)]
    lab.load_hologram(RING)
    truth = lab.send("artiq")
    assert controller.occupied("artiq", timeout=PATIENCE) == truth.tolist()
    assert controller.describe()["layout"]["unit"] == "um"


@pytest.mark.slow
def test_from_a_first_fit_to_a_refitted_second_hologram_and_through_a_restart(tmp_path):
    file, recording = write_layout(tmp_path / "grid.csv", GRID), tmp_path / "run.sqlite"
    flags = "--learn", 100, "--layout", file, "--orientation", ORIENTATION, "--record", recording
    with Service(None, *flags) as service:
        lab = Lab(service)
        control = lab.control
        lab.take(100)
        until(lambda: (state := control.status())["routes"] or state["learning"]["problem"], PATIENCE)
        on_grid, right = lab.take(20)
        assert right and control.describe()["names"] == list(GRID.names)
        learnt = control.candidate()

        control.set_layout(RING)
        with pytest.raises(RequestRefused, match="earlier hologram"):
            control.refit()
        with pytest.raises(RequestRefused, match="layout has changed"):
            control.activate(learnt)
        lab.take(30)  # the hologram is slow to follow
        brightness = np.linspace(480, 720, 12)
        truth = apparatus(RING.points)
        lab.simulator = Simulator(truth.replace(signal=truth.signal.replace(site_brightness=brightness)))
        lab.take(100)
        (status,) = control.refit()["calibrations"]
        refitted = Calibration.from_bytes(control.fetch())
        assert not status["predicted"] and refitted.fit.frames == 100 and refitted.names == RING.names
        np.testing.assert_allclose(refitted.site_brightness * refitted.camera.gain, 2 * brightness, rtol=0.05)
        assert lab.take(10)[1]

        assert control.set_layout(file)["calibrations"][0]["identity"] == on_grid.calibration
        third = control.set_layout(grid(3, 3))["calibrations"]
        service.stop()
        service.start()
        assert control.status()["calibrations"] == third
        assert control.set_layout(RING)["calibrations"][0]["identity"] == refitted.identity
        assert control.set_layout(GRID, anew=True)["calibrations"][0]["predicted"]
    assert open_results(recording, calibration=refitted.identity).sizes["site"] == 12


def setup_of(**calibrations):
    entries = {name: Entry(name, calibration) for name, calibration in calibrations.items()}
    routes = {(None, image or None): name for image, name in enumerate(entries)}
    return Setup(entries, routes, "mikado", {})


def switched(setup, layout, **options):
    return layouts.with_layout(setup, requests.SetLayout(**options), layout)


def test_the_cache_is_bounded_and_many_holograms_leave_the_map_as_it_was(calibration):
    setup = start = setup_of(default=calibration)
    for count in range(3, 3 + MAX_LAYOUTS + 2):
        setup = switched(setup, ring(count, 11))
    assert len(setup.layouts["default"].entries) == MAX_LAYOUTS
    assert switched(setup, RING).named(None).identity == switched(start, RING).named(None).identity
    assert switched(setup, GRID).named(None).identity == calibration.identity


def test_all_the_calibrations_in_use_switch_together_or_one_is_named(calibration):
    dim = calibration.replace(signal=calibration.signal.replace(brightness=100.0))
    both = switched(setup_of(long=calibration, short=dim), RING)
    assert [entry.calibration.names for entry in both.entries.values()] == [RING.names] * 2
    parted = switched(both, GRID, name="short")
    assert parted.entries["long"] is both.entries["long"] and parted.entries["short"].identity == dim.identity
    with pytest.raises(MikadoError, match="Say which"):
        switched(parted, RING)


@pytest.mark.parametrize(
    "new",
    [
        RING,
        Layout(GRID.points[:12]),
        Layout(np.vstack([GRID.points, GRID.points[::4] - [0, 4]])),
        Layout([[-14, -6], [-14, -2], [-14, 2], [-14, 6], [-14, 10]]),
    ],
    ids=["other traps", "fewer", "more", "elsewhere"],
)
def test_frames_of_the_earlier_hologram_are_known_by_their_light(calibration, new):
    before = setup_of(default=calibration)
    setup = replace(switched(before, new), last_switch={"default": LayoutSwitch(1, before.named(None))})
    old_light, new_light = (Simulator(apparatus(each.points), 1) for each in (GRID, new))
    # The hologram is right, and still these come too early: an earlier visit's may be mixed with another's.
    pixels = [new_light.frame().pixels for _ in range(5)]
    pixels += [light.frame().pixels for light in [old_light] * 15 + [new_light] * 40]
    frames = [Seen(k, "c", 0, Frame(each), b"", 0, switches=k >= 5) for k, each in enumerate(pixels)][::-1]
    kept, (remark,) = of_present_hologram(setup, "default", frames)
    assert 20 <= kept[-1].sequence <= 23 and kept[0].sequence == 59 and "earlier hologram" in remark


def test_new_names_for_the_same_traps_cost_no_later_frames(calibration):
    before = setup_of(default=calibration)
    setup = switched(before, grid(prefix="a"))
    setup = replace(setup, last_switch={"default": LayoutSwitch(1, before.named(None))})
    light = Simulator(apparatus(GRID.points))
    frames = [Seen(k, "c", 0, Frame(light.frame().pixels), b"", 0, switches=1) for k in range(10)]
    assert of_present_hologram(setup, "default", frames) == (frames, [])
    assert setup.entries[setup.routes[DEFAULT]].predicted_from is None


@given(
    labels=st.sampled_from(["counted", "the same", "none"]),
    images=st.integers(1, 4),
    cameras=st.sampled_from(["a", "ab"]),
    switch_at=st.integers(0, 24),
)
def test_a_switch_takes_effect_with_the_first_shot_that_begins_after_it(labels, images, cameras, switch_at):
    cameras = cameras if labels == "counted" else "a"  # only labels can join two cameras' frames
    shots, per_shot = ShotSetups(), images * len(cameras)
    frames = [(shot, image, camera) for shot in range(8) for image in range(images) for camera in cameras]
    for number, (shot, image, camera) in enumerate(frames):
        label = {"counted": shot, "the same": 7, "none": None}[labels]
        found = shots.at_start_of_shot(camera, label, image, "old" if number < switch_at else "new")
        assert found == ("old" if shot * per_shot < switch_at else "new")


@given(
    st.dictionaries(
        st.sampled_from(["points", "names", "unit", "columns"]),
        st.recursive(
            st.none() | st.floats() | st.integers(-9, 9) | st.text(max_size=3) | st.binary(max_size=33),
            lambda inner: (
                st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
            ),
            max_leaves=6,
        ),
    )
)
def test_any_map_is_a_layout_or_is_refused(fields):
    try:
        layout = layouts.received_layout(msgpack.packb(fields), None)
    except MikadoError:
        return
    assert np.isfinite(layout.points).all() and len(layout.names) == len(layout.points)
