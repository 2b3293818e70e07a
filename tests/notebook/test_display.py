"""How objects show themselves: short reprs, HTML, and plots."""

import inspect
import subprocess
import sys

import numpy as np
import pytest
from bs4 import BeautifulSoup
from matplotlib.figure import Figure

import mikado
from detection_scenes import lattice
from mikado import Detector, FrameError, Layout, MikadoError, Simulator, analysis, draw_report, read_frames
from mikado.calibration.layout import LayoutMap
from mikado.calibration.sections import Strays
from mikado.model.fields import Section
from mikado.model.geometry import SiteList

HOSTILE = '<script>alert("$x^$")</script>'


def with_layout(calibration, names):
    """In a layout whose x and y are the columns and rows."""
    coefficients = np.r_[[[0, 0], [0, 1], [1, 0]], np.zeros((7, 2))]
    same = LayoutMap(
        centre=(0, 0), radius=1, coefficients=coefficients, covariance=np.eye(10), reach=1e3, scatter=0
    )
    layout = Layout(calibration.sites[:, ::-1], names, HOSTILE, {"zone": ["storage"] * len(names)})
    return calibration.replace(layout=layout, layout_map=same)


def with_fit(calibration, **findings):
    filling = np.full(len(calibration.sites), 0.5)
    fit = {"frames": 100, "drift": 0, "filling": filling, "misfit_limit": 2, "error_rate": 0.01}
    return calibration.replace(fit=fit | findings)


@pytest.fixture(scope="module")
def reports(lab):
    data = lab.data.rename(detuning=HOSTILE).assign_attrs(parameters=[HOSTILE], warnings=[HOSTILE])
    data = data.assign_coords(other=("shot", np.arange(40.0) // 20))
    fitted = analysis.scan(data, HOSTILE, fit=lambda x, level=0.5, slope=0.0: level + slope * x)
    by_site = analysis.scan(data, HOSTILE, curves="site", fit=lambda x, level=0.5: level + 0 * x)
    return {
        "scan": fitted,
        "fit": fitted.fit,
        "scan by site": by_site,
        "fits by site": by_site.fit,
        "single figure": analysis.scan(data),
        "map": analysis.scan(data, curves="site"),
        "fidelity": analysis.fidelity(data),
        "correlation": analysis.correlation(data),
        "radial_profile": analysis.radial_profile(data),
        "bit_strings": analysis.bit_strings(data),
        "strings against one": analysis.bit_strings(data, [0, 1], by=HOSTILE),
        "strings against two": analysis.bit_strings(data, [0, 1], by=[HOSTILE, "other"]),
    }


def sections_of(section):
    for _, value in section:
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(each, Section):
                yield from (each, *sections_of(each))


def test_every_public_object_has_a_short_repr(lab, whole_shot, reports):
    large = with_layout(lattice(side=30, spacing=6.0), [f"trap {number}" for number in range(900)])
    large = with_fit(large, doubts=["A long sentence. " * 20] * 3)
    detector, simulator, frames = Detector(large), Simulator(large), read_frames(lab.frames_file)
    frame = simulator.frame()
    objects = [
        *(large, whole_shot, *sections_of(large), *sections_of(whole_shot)),
        *(detector, detector.detect(frame.pixels), *detector.trace(frame.pixels), simulator, frame),
        *(frames, frames[:0], next(frames.labelled()), *reports.values(), reports["scan"].counts),
        analysis.Report(reports["scan"].data),
    ]
    for module in mikado, analysis:
        for name in module.__all__:
            public = getattr(module, name)
            if inspect.isclass(public) and not issubclass(public, Exception):
                assert any(isinstance(each, public) for each in objects), f"no {name} is tried"
    for text in map(repr, objects):
        assert len(text) < 400 and "\n" not in text and " at 0x" not in text, text


def test_reprs_say_what_matters(lab):
    calibration, detector = lab.calibration, Detector(lab.calibration, steps=3)
    assert repr(detector) == f"<Detector: mikado, steps=3, 16 sites, calibration {calibration.identity}>"
    assert f"{lab.truth[0, 0].sum()} of 16 sites filled" in repr(detector.detect(lab.shots[0, 0]))
    frames = read_frames(lab.frames_file, images_per_shot=3)
    assert repr(frames) == "<Frames: 120 frames from frames.npy, 3 images per shot>"
    assert repr(analysis.scan(lab.data, "detuning")) == "<Scan of survival by detuning: 8 points>"
    doubtful = with_fit(calibration, doubts=["Too dim."], warnings=["few_photons"])
    assert "DOUBTFUL" in repr(doubtful) and "DOUBTFUL" not in repr(calibration)
    assert str(doubtful).endswith("DOUBTFUL  Too dim. [few_photons]")


def test_html_holds_the_figures_and_users_text_stays_text(whole_shot, reports):
    named = with_layout(whole_shot, [f"{HOSTILE}{number}" for number in range(len(whole_shot.sites))])
    doubtful = with_fit(named, doubts=[HOSTILE], notes=[HOSTILE])
    for title, each in (reports | {"calibration": doubtful}).items():
        page = BeautifulSoup(each._repr_html_(), "html.parser")
        assert not page.find("script") and page.find("td"), title
        assert HOSTILE in page.text or title.startswith("fit"), title
    cells = [cell.text for cell in BeautifulSoup(reports["scan"]._repr_html_(), "html.parser")("td")]
    assert str(reports["scan"]).splitlines()[1].split()[1] in " ".join(cells)
    assert f"first 60 of {len(reports['scan by site'].table())} rows" in reports["scan by site"]._repr_html_()


def test_every_plot_draws_into_the_given_axes_and_nowhere_else(lab, reports):
    named = with_layout(lab.calibration, [f"$_{number}^$" for number in range(16)])
    for title, each in (reports | {"calibration": named}).items():
        figure = Figure()
        ours, other = figure.subplots(1, 2)
        assert each.plot(ax=ours) is ours, title
        assert ours.has_data() and not other.has_data(), title
        assert not figure.legends and not figure.texts, title
        figure.draw_without_rendering()


def test_several_axes_get_several_panels(reports):
    panels = Figure().subplots(2, 2)
    reports["fidelity"].plot(ax=panels)
    assert all(axes.has_data() for axes in panels.flat)
    assert reports["scan"].plot()._repr_png_().startswith(b"\x89PNG")


def test_a_calibration_is_drawn_over_a_frame(lab):
    axes = with_layout(lab.calibration, list("abcdefghijklmnop")).plot(lab.shots[0, 0]).axes[0]
    np.testing.assert_array_equal(axes.images[0].get_array(), lab.shots[0, 0])
    assert {text.get_text(): text.xy for text in axes.texts}["b"] == tuple(lab.calibration.sites[1, ::-1])
    with pytest.raises(MikadoError, match="mean of several"):
        lab.calibration.plot(lab.shots[0])


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


def test_the_report_of_a_stored_calibration_shows_a_site_that_it_misses(lab):
    calibration, missed = lab.calibration, 5
    kept = np.delete(np.arange(16), missed)
    lacking = calibration.of_sites(kept, SiteList(positions=calibration.sites[kept]))
    for each, lit in (lab.calibration_file, False), (lacking, True):
        residual = panel(draw_report(each, lab.frames_file), "Residual").images[0]
        values, (left, _, _, top) = residual.get_array(), residual.get_extent()
        assert (values.max() > 1) == lit
    brightest = np.add(np.unravel_index(values.argmax(), values.shape), (top + 0.5, left + 0.5))
    assert np.abs(brightest - calibration.sites[missed]).max() <= 1.5


def test_the_axes_values_stand_under_the_picture(lab):
    named = with_layout(lab.calibration, list("abcdefghijklmnop"))
    axes = named.plot().axes[0]
    assert {text.get_text() for text in axes.texts} == {"", "x", "y", *named.names}
    assert f"x = {named.layout.points[:, 0].max():.5g} <script>" in axes.get_xlabel()


def test_a_stray_trap_far_from_the_array_is_in_the_picture(lab):
    camera, place = lab.calibration.camera.replace(shape=(90, 90)), [80.0, 75.0]
    strays = Strays(positions=[place], brightness=[400.0], filling=[0.5])
    named = with_layout(lab.calibration, list("abcdefghijklmnop")).replace(camera=camera, strays=strays)
    simulator = Simulator(named.with_strays(), 1)
    mean = panel(draw_report(named, [simulator.frame().pixels for _ in range(10)]), "Mean image").images[0]
    _, right, bottom, _ = mean.get_extent()
    assert bottom > place[0] and right > place[1]
    axes = named.plot().axes[0]
    assert max(axes.get_ylim()) > place[0] and max(axes.get_xlim()) > place[1]


def test_the_report_gives_a_dead_trap_no_brightness(lab):
    alive = np.arange(16) != 5
    figure = draw_report(with_fit(lab.calibration, filling=0.5 * alive), lab.shots[:5, 0])
    (discs,) = panel(figure, "Brightness").collections
    np.testing.assert_array_equal(np.ma.getmaskarray(discs.get_array()), ~alive)


def test_the_report_of_whole_shots_says_if_the_frames_no_longer_match(whole_shot):
    simulator = Simulator(whole_shot, 2)
    shots = np.array([[frame.pixels for frame in simulator.shot()] for _ in range(20)])
    figure = draw_report(whole_shot, shots)
    assert not any("MATCH" in axes.get_title("left") for axes in figure.axes)
    assert all(panel(figure, f"Image {image}").has_data() for image in range(shots.shape[1]))
    brighter = draw_report(whole_shot, 3 * shots)
    assert any("DO NOT MATCH" in axes.get_title("left") for axes in brighter.axes)
    with pytest.raises(FrameError, match="images="):
        draw_report(whole_shot, shots[:, 0])


def test_the_package_lists_its_names_without_loading_them():
    heavy = "{'scipy', 'numba', 'xarray', 'matplotlib', 'pydantic', 'h5py'}"
    code = f"import sys, mikado.analysis; print('detect_frames' in dir(mikado), {heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True set()"
