"""Every argument of everything public refuses a wrong value with a `MikadoError`."""

import inspect
import pickle

import numpy as np
import pydantic
import pytest

import mikado
from mikado import Calibration, Detector, Layout, MikadoError, Simulator, analysis, read_frames


class Wrong:
    def __repr__(self):
        return "<?>"


# No argument takes these, and the message has to name the argument.
NEVER_RIGHT = Wrong(), [Wrong()], 1j
# Some arguments take these. The others have to refuse them with our own error.
SELDOM_RIGHT = (
    None,
    "nonsense",
    "",
    b"x",
    -1,
    1.5,
    np.nan,
    True,
    [],
    [[1], [1, 2]],
    ["a", 1],
    {0: None},
    np.zeros((2, 2)),
)


@pytest.fixture
def calls(lab, tmp_path, monkeypatch):
    """Each public function and method, with arguments that are right."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "traps.csv").write_text("name,x,y\na,0,0\nb,1,0\n")
    calibration, data, frame = lab.calibration, lab.data, lab.shots[0, 0]
    analysis.save_results(data, "run.nc")
    detector, simulator, report = Detector(calibration), Simulator(calibration), analysis.scan(data)
    return {
        "Calibration.load": (Calibration.load, {"path": lab.calibration_file}),
        "Calibration.from_bytes": (Calibration.from_bytes, {"data": calibration.to_bytes()}),
        "Calibration.from_dict": (Calibration.from_dict, {"sections": dict(calibration)}),
        "Calibration.save": (calibration.save, {"path": "saved.npz"}),
        "Calibration.for_image": (calibration.for_image, {"image": 0}),
        "Calibration.plot": (calibration.plot, {}),
        "Detector": (Detector, {"calibration": calibration}),
        "Detector.detect": (detector.detect, {"frame": frame}),
        "Detector.trace": (detector.trace, {"frame": frame}),
        "Detector.reset": (detector.reset, {}),
        "Layout": (Layout, {"points": [[0, 0], [1, 0]]}),
        "Simulator": (Simulator, {"calibration": calibration}),
        "Simulator.frame": (simulator.frame, {}),
        "Simulator.shot": (simulator.shot, {}),
        "calibrate": (mikado.calibrate, {"frames": lab.shots[:3, 0]}),  # too few, so that no fit starts
        "detect_frames": (mikado.detect_frames, {"frames": lab.shots[:2], "calibration": detector}),
        "draw_report": (mikado.draw_report, {"calibration": calibration, "frames": lab.shots[0]}),
        "read_frames": (read_frames, {"paths": lab.frames_file}),
        "read_layout": (mikado.read_layout, {"path": "traps.csv"}),
        "Report": (analysis.Report, {"data": report.data}),
        "Report.plot": (report.plot, {}),
        "Report.save": (report.save, {"path": "report.json"}),
        "bit_strings": (analysis.bit_strings, {"data": data}),
        "collect_results": (analysis.collect_results, {"results": lab.truth}),
        "correlation": (analysis.correlation, {"data": data}),
        "fidelity": (analysis.fidelity, {"data": data.isel(site=slice(4))}),
        "open_results": (analysis.open_results, {"path": "run.nc"}),
        "radial_profile": (analysis.radial_profile, {"data": data}),
        "save_outcomes": (analysis.save_outcomes, {"data": data, "path": "outcomes.csv", "state": 1}),
        "save_results": (analysis.save_results, {"data": data, "path": "saved.nc"}),
        "scan": (analysis.scan, {"data": data, "by": "detuning"}),
        "site_statistics": (analysis.site_statistics, {"data": data}),
    }


def each_argument(calls):
    for title, (function, right) in calls.items():
        inspected = function.__init__ if inspect.isclass(function) else function
        for name, parameter in inspect.signature(inspected).parameters.items():
            # `source` only names the input in messages, and anything can do that.
            if name not in ("self", "source") and parameter.kind != parameter.VAR_KEYWORD:
                yield title, function, right, name


def outcome(function, arguments):
    try:
        function(**arguments)
    except Exception as error:
        return error


def test_every_public_function_is_tried(calls):
    public = {name: getattr(module, name) for module in (mikado, analysis) for name in module.__all__}
    records = {"Calibration", "Detection"}  # the first is tried below, and only a detector makes the second
    errors = {name for name, each in public.items() if inspect.isclass(each) and issubclass(each, Exception)}
    assert public.keys() - errors - records <= calls.keys()


def test_a_wrong_argument_is_named(calls):
    unnamed = []
    for title, function, right, name in each_argument(calls):
        for wrong in NEVER_RIGHT:
            error = outcome(function, right | {name: wrong})
            if not (isinstance(error, MikadoError) and name.removesuffix("s") in str(error).lower()):
                unnamed.append(f"{title}({name}={wrong}): {error!r}")
    assert not unnamed, "\n".join(unnamed)


@pytest.mark.slow
def test_no_value_gets_an_error_from_deep_inside(calls):
    foreign = []
    for title, function, right, name in each_argument(calls):
        for value in SELDOM_RIGHT:
            error = outcome(function, right | {name: value})
            if error is not None and not isinstance(error, MikadoError):
                foreign.append(f"{title}({name}={value!r}): {error!r:.100}")
    assert not foreign, "\n".join(foreign)


def test_a_misspelt_or_missing_argument_is_still_a_type_error(lab):
    with pytest.raises(MikadoError, match=r"scan has no argument bin\. Did you mean bins\?") as caught:
        analysis.scan(lab.data, bin=3)
    assert isinstance(caught.value, TypeError)
    with pytest.raises(TypeError, match=r"Detector: missing .* 'calibration'"):
        Detector()


def test_a_text_is_no_truth_value(lab):
    with pytest.raises(MikadoError, match=r"track cannot be 'off'\. Give True or False"):
        Detector(lab.calibration, track="off")


def test_numpy_s_numbers_and_generators_serve_as_arguments(lab):
    assert len(read_frames(lab.frames_file, limit=np.int64(3), split_stack=np.True_)) == 3
    plain = analysis.scan(lab.data, sites=[1, 2]).to_dict()
    assert analysis.scan(lab.data, sites=(site for site in (1, 2))).to_dict() == plain
    assert analysis.scan(lab.data, sites=lab.data["site"][1:3]).to_dict() == plain


def test_a_wrong_index_is_our_error_and_python_s(lab):
    frames = read_frames(lab.frames_file)
    for index, builtin in (
        (120, IndexError),
        ("a", TypeError),
        (np.s_[::-1], ValueError),
        (np.s_[::0], ValueError),
    ):
        with pytest.raises(builtin) as caught:
            frames[index]
        assert isinstance(caught.value, MikadoError)


def test_a_wrong_section_is_our_error_and_pydantic_s(lab):
    calibration = lab.calibration
    for attempt, message in (
        (lambda: calibration.signal.replace(brightness=-1), "brightness = -1: it should be greater"),
        (lambda: calibration.replace(sginal=1), "Did you mean signal?"),
        (lambda: calibration.replace(lattice=None), "give the sites once"),
        (lambda: Calibration(camera=calibration.camera), "psf is missing"),
    ):
        with pytest.raises(pydantic.ValidationError) as caught:
            attempt()
        assert isinstance(caught.value, MikadoError) and message in str(caught.value)
        assert pickle.dumps(caught.value)  # a worker process can report it
