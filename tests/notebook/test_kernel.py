"""What a real Jupyter kernel shows."""

import nbclient
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from processes import PATIENCE


@pytest.mark.slow
def test_a_kernel_shows_tables_and_pictures_without_pyplot(lab, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    frames, calibration = str(lab.frames_file), str(lab.calibration_file)
    shown_as = {
        f"import mikado, mikado.analysis; cal = mikado.Calibration.load({calibration!r}); cal": "text/html",
        "cal.plot()": "image/png",
        f"mikado.draw_report(cal, {frames!r})": "image/png",
        f"data = mikado.detect_frames({frames!r}, cal, images_per_shot=3); data": "text/html",
        "sites = mikado.analysis.site_statistics(data); sites": "text/html",
        "sites.plot()": "image/png",
    }
    notebook = new_notebook(cells=[new_code_cell(source) for source in shown_as])
    nbclient.execute(notebook, cwd=tmp_path, kernel_name="python3", timeout=PATIENCE)
    for cell in notebook.cells:
        (output,) = cell.outputs  # so there is no warning, and no picture shows twice
        assert shown_as[cell.source] in output.data
