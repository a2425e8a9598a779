import pytest


@pytest.fixture(autouse=True)
def no_pixels_in_figures(monkeypatch):
    """Figures are still built. Only those of a module's shared run, which comes first, are rasterised."""
    monkeypatch.setattr("ccns.support.page.png_bytes", lambda figure: b"")
