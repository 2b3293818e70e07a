import re
import subprocess
import sys

import pytest
import typer
from matplotlib.image import imread
from typer.testing import CliRunner

from mikado import MikadoError
from mikado.planning.design import square_array
from mikado.planning.rates import error_rate
from mikado_server.commands.offline.plan import plan
from paper_scenes import fitted

SYSTEM = "--spacing 0.6um --hwhm 200 --pixel-size 10um --magnification 100"


def invoke(options):
    application = typer.Typer()
    application.command()(plan)
    return (
        CliRunner().invoke(application, options.split(), standalone_mode=False, catch_exceptions=False).output
    )


@pytest.mark.slow
def test_the_photons_that_it_names_reach_the_target(tmp_path):
    options = f"{SYSTEM} --emccd --target 0.01 --method binning --method mikado --map map.png".split()
    command = [sys.executable, "-m", "mikado_server", "plan", *options]
    output = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert "6 px apart (3 half widths)" in output and re.search(r"SNR +\d+\.\d dB", output)
    photons = float(re.search(r"^mikado .* ([\d.]+) \+/- [\d.]+$", output, re.MULTILINE)[1])
    rate = error_rate(square_array(30, 6, photons, excess_noise=2), "mikado", 0.6, 20_000, seed=7)
    assert 0.006 < rate.value < 0.016
    assert imread(tmp_path / "map.png")[..., :3].std() > 0.1


def test_it_plans_from_a_fitted_calibration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("cal.npz")
    output = invoke("-c cal.npz --photons 40 --target 0.05 --method prior")
    assert "Sites    42" in output and "40 photoelectrons" in output
    assert re.search(r"prior +[\d.]+ \+/- [\d.]+ % +[\d.]+ \+/- ", output)


def test_wavelength_and_aperture_make_an_airy_spot():
    output = invoke(
        "--spacing 532 --wavelength 780nm --na 0.7 --pixel-size 200 --target 0.1 --method binning"
    )
    assert "airy, half width 1.43 px" in output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "describe the system with --spacing"),
        ("--spacing 500 --pixel-size 100 --na 0.5", "both --wavelength and --na"),
        (f"{SYSTEM} --wavelength 780 --na 0.5", "give the optics once"),
        ("--spacing 500 --hwhm 200 --pixel-size 16um", "needs --magnification"),
        ("--spacing 5 --hwhm 200 --pixel-size 100", "in nm unless"),
        (f"{SYSTEM} --target 1", "--target 1 is out of range"),
        (f"{SYSTEM} --filling nan", "--filling nan is out of range"),
        (f"{SYSTEM} --method best", "no method 'best'"),
        (f"{SYSTEM} --map map.doc", "cannot plot to map.doc"),
        (f"{SYSTEM} --map nowhere/map.png", "existing folder"),
        ("-c cal.toml --read-noise 2", "Leave out --read-noise"),
        ("-c missing.toml", "cannot read missing.toml"),
        ("--spacing 0,5um", "not a length"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises((MikadoError, typer.BadParameter), match=message):
        invoke(options)
