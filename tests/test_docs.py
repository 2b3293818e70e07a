"""The manual's examples run, and the pages, commands and names that it mentions exist."""

import inspect
import json
import re
import shlex
import shutil
from importlib import import_module
from typing import get_args

import numpy as np
import pytest
import typer

import tutorial
from doc_examples import DOCS, code_blocks, python_blocks
from mikado import Calibration, Simulator
from mikado.contract import result
from mikado.fitting.findings import Code
from mikado_client import FramePublisher
from mikado_server import cli
from monitor_needs import need_qt
from processes import PATIENCE, Service, mikado

ROOT = DOCS.parent
SOURCE_FOLDERS = ".ci", ".github", "benchmarks", "client", "common", "deploy", "examples", "server", "tests"
PACKAGES = (
    "mikado",
    "mikado.analysis",
    "mikado_client",
    "mikado_client.integrations",
    "mikado_client.statistics",
)
PAGES = ["../README.md", *sorted(page.name for page in DOCS.glob("*.md"))]
SCENE = """
[camera]
shape = [80, 84]
offset = 100
gain = 2
read_noise = 1
[lattice]
origin = [8.3, 9.6]
vectors = [[7, 0], [0, 7]]
shape = [10, 10]
[psf]
kind = "gaussian"
hwhm = 1.5
[signal]
brightness = 200
"""


def self_contained_blocks(page):
    """The others need a service or a lab package, and are run by the tests of those."""
    return [block for block in python_blocks(page) if not block.startswith("# needs:")]


@pytest.mark.parametrize("page", [page for page in PAGES if self_contained_blocks(page)])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cal.toml").write_text(SCENE)
    simulator = Simulator(Calibration.load("cal.toml"))
    frames = np.array([simulator.frame().pixels for _ in range(100)])
    np.save("frames.npy", frames)
    namespace = {"frame": frames[0]}
    for block in self_contained_blocks(page):
        exec(compile(block, page, "exec"), namespace)


def test_the_hand_written_calibration_loads():
    plain, images = code_blocks("reference.md", "toml")
    assert len(Calibration.from_bytes(plain.encode()).sites) == 2500
    shot = Calibration.from_bytes(f"{plain}\n{images}".encode())
    assert shot.image_kinds == (0, 1, 0) and shot.for_image("state").signal.brightness == 60


def test_every_flag_and_warning_is_explained():
    flags = [value for name, value in vars(result).items() if name.isupper() and isinstance(value, str)]
    for page, codes in ("detection.md", flags), ("calibrating.md", get_args(Code)):
        text = (DOCS / page).read_text("utf-8")
        assert len(codes) > 10 and [code for code in codes if f"`{code}`" not in text] == []


@pytest.mark.slow
def test_the_tutorial_finds_what_it_says(tmp_path):
    need_qt()
    printed = tutorial.follow("tutorial", tmp_path)
    calibration = Calibration.load(tmp_path / "cal.npz")
    assert calibration.lattice_shape == (10, 10) and not calibration.fit.doubts
    rates = json.loads((tmp_path / "rates.json").read_text("utf-8"))
    assert rates["fidelity"]["value"] == pytest.approx(0.999, abs=0.0007)
    assert rates["loss"]["value"] == pytest.approx(0.02, abs=0.002)
    assert len(printed["python experiment.py"].splitlines()) == 200
    assert_fit_finds(tmp_path / "scan.json", 0.15, centre=0.35, fwhm=1.2, amplitude=-0.8, offset=1)
    assert_page_shows_its_pictures("tutorial", tmp_path)


@pytest.mark.slow
def test_the_qubit_tutorial_finds_what_it_says(tmp_path):
    need_qt()
    printed = tutorial.follow("qubits", tmp_path)
    calibration = Calibration.load(tmp_path / "cal.npz")
    assert calibration.lattice_shape == (8, 8) and not calibration.fit.doubts
    load, sorted_, state, final = calibration.image_kinds
    assert load == sorted_ == final != state
    rates = json.loads((tmp_path / "rates.json").read_text("utf-8"))["by_image"]
    missed = [rates[image]["false_negative"]["value"] for image in "123"]
    assert max(missed[0], missed[2]) < 0.002 and 0.008 < missed[1] < 0.03
    assert_fit_finds(tmp_path / "rabi.json", 0.04, frequency=1.25, amplitude=0.5, offset=0.5)
    for name in "parity.json", "live.json":
        assert_fit_finds(tmp_path / name, 0.06, frequency=1, amplitude=0.45, offset=0.5)
    assert len(printed["python send_shots.py rabi"].splitlines()) == 260
    assert_page_shows_its_pictures("qubits", tmp_path)


@pytest.mark.slow
def test_the_page_on_layouts_finds_what_it_says(tmp_path, monkeypatch, capsys):
    shutil.copytree(tutorial.EXAMPLES / "layouts", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    (live,) = [block for block in code_blocks("layouts.md", "sh") if "mikado serve" in block]
    for line in "".join(block for block in code_blocks("layouts.md", "sh") if block != live).splitlines():
        run_line(line)
    calibration, ring = Calibration.load("cal.npz"), Calibration.load("ring.npz")
    assert not calibration.fit.doubts and calibration.sites[0] == pytest.approx([35.3, 11.4], abs=0.1)
    assert ring.fit.warnings == ("no_frames",)
    exec(*python_blocks("layouts.md", "the files above"), {})
    assert "('q0', 'q1', 'q2')" in capsys.readouterr().out

    serve, switch, refit = live.splitlines()
    (code,) = python_blocks("layouts.md", "a service with a layout")
    with Service(None, *shlex.split(serve)[2:]) as service, FramePublisher(service.frames) as camera:
        camera.wait_for_service(PATIENCE)
        run_line(switch, "--control", service.control)
        code = code.replace("tcp://127.0.0.1:5557", service.control)
        code = code.replace("tcp://127.0.0.1:5556", service.results)
        simulator, names = Simulator(ring), {}
        shots = [simulator.frame() for _ in range(100)]

        def take_shots(results):
            results.wait_for_service(PATIENCE)
            for shot, image in enumerate(shots):
                camera.send(image.pixels, shot=shot)
            return results

        exec(
            code.replace("results.wait_for", "take_shots(results).wait_for"),
            {"take_shots": take_shots},
            names,
        )
        assert np.array_equal(names["result"].occupied, shots[18].occupied)
        run_line(refit, "--control", service.control)


def run_line(line, *more):
    done = mikado(*shlex.split(line, comments=True)[1:], *more)
    assert done.returncode == 0, done.stderr


def assert_fit_finds(path, within, **truths):
    fit = json.loads(path.read_text("utf-8"))["fit"]
    assert fit["good"], fit["problems"]
    for name, truth in truths.items():
        error = (fit[name]["high"] - fit[name]["low"]) / 2
        assert abs(fit[name]["value"] - truth) < 3 * error < within, name


def assert_page_shows_its_pictures(name, folder):
    shown = set(re.findall(rf"images/{name}-(.*png)", (DOCS / f"{name}.md").read_text("utf-8")))
    assert shown == {"monitor.png", *(picture.name for picture in folder.glob("*.png"))}


@pytest.mark.parametrize(("name", "script"), [("tutorial", "experiment.py"), ("qubits", "send_shots.py")])
def test_a_tutorial_quotes_its_script(name, script):
    (quoted,) = python_blocks(f"{name}.md", f"the rest of {script}")
    code = (tutorial.EXAMPLES / name / script).read_text("utf-8")
    assert [line for line in quoted.splitlines()[1:] if line not in code] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_lists_the_public_names_with_their_arguments(package):
    section = (DOCS / "reference.md").read_text("utf-8").split(f"### `{package}`\n")[1].split("\n#")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.M))
    listed, module = dict(re.findall(r"`(\w+)(?:\((.*?)\))?`", first_cells)), import_module(package)
    assert sorted(listed) == sorted(module.__all__)
    for name, arguments in listed.items():
        if arguments:
            real = ", ".join(inspect.signature(getattr(module, name)).parameters)
            assert re.fullmatch(arguments.replace("...", ".+"), real), name


def leads_somewhere(path, anchor):
    if not (anchor and path.exists()):
        return path.exists()
    prose = re.sub(r"^```.*?^```", "", path.read_text("utf-8"), flags=re.M | re.S)
    titles = re.findall(r"^#+ (.*)", prose, re.M)
    return anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    path = DOCS / page
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        assert leads_somewhere(path.parent / target if target else path, anchor), f"{target}#{anchor}"


def test_every_page_that_the_repository_names_exists():
    """Messages and comments name a page with its folder, and tests and benchmarks in quotes."""
    files = [*ROOT.glob("*"), *(path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*"))]
    named = [
        (str(path.relative_to(ROOT)), page, anchor)
        for path in files
        if path.is_file() and "__pycache__" not in path.parts
        for page, anchor in re.findall(
            r"""(?:docs/|DOCS / "|_blocks\(")([\w-]+\.md)#?([\w-]*)""", path.read_text("utf-8", "replace")
        )
    ]
    assert len(named) > len(PAGES)
    assert [each for each in named if not leads_somewhere(DOCS / each[1], each[2])] == []


def test_the_tour_of_the_code_names_modules_that_exist():
    tour = (DOCS / "reference.md").read_text("utf-8").split("## The code\n")[1].split("\n## ")[0]
    paths = [
        path.as_posix() + "/" * path.is_dir()
        for folder in SOURCE_FOLDERS
        for path in (ROOT / folder).rglob("*")
    ]
    named = re.findall(r"`([\w/]+(?:\.py|/))`", tour)
    assert len(named) > 50
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []


def test_every_picture_is_shown():
    text = "".join((DOCS / page).read_text("utf-8") for page in PAGES)
    assert [path.name for path in DOCS.glob("images/*") if f"images/{path.name})" not in text] == []


def test_the_benchmarks_tables_stand_once_and_on_one_page():
    markers = {page: re.findall(r"<!-- (.*) -->", (DOCS / page).read_text("utf-8")) for page in PAGES}
    figures = markers.pop("figures.md")
    names, ends = figures[::2], figures[1::2]
    assert ends == ["end"] * len(set(names)) and not any(markers.values())
    scripts = "".join(path.read_text("utf-8") for path in ROOT.glob("benchmarks/*.py"))
    assert set(re.findall(r'\bpublish\([^,]+, "([\w-]+)"', scripts)) <= set(names)


@pytest.mark.parametrize("page", PAGES)
def test_commands_use_flags_that_exist(page):
    root = typer.main.get_command(cli._application(None))
    blocks = re.findall(r"^```.*?^```|^ {4}[^\n]*", (DOCS / page).read_text("utf-8"), re.M | re.S)
    text = "\n".join(blocks).replace("\\\n", " ")
    for line in re.findall(r"^(?: {4}|\$ )?mikado ([a-z].*)", text, re.M):
        command, words = root, shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        assert {word.split("=")[0] for word in words if re.match("--?[a-z]", word)} <= known | {"--help"}, (
            line
        )


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page for page in PAGES[1:] if f"(docs/{page})" not in readme] == []
