"""Star tables as the archives export them."""

import numpy as np
import pytest

from ccns.world.source_tables import read_stars
from ccns_core.errors import InputError
from ccns_imaging.sky import catalog_at


def stars_of(tmp_path, text):
    (tmp_path / "stars.csv").write_text(text)
    return read_stars(tmp_path / "stars.csv")


@pytest.mark.parametrize("spell", [str, str.lower, str.upper])
def test_sloan_g_gives_way_to_v(tmp_path, spell):
    stars = stars_of(tmp_path, spell("RAJ2000,DEJ2000,Vmag,B-V,gmag,rmag\n30,-5,9,1.5,9.78,8.4\n"))
    assert stars["g"] == pytest.approx([8.34], abs=0.01)


@pytest.mark.parametrize("names", ["ra,dec,gmag,imag", "ra,dec,g_mag,r_mag", "RA_ICRS,DE_ICRS,gmag,e_gmag"])
def test_sloan_g_alone_is_refused(tmp_path, names):
    with pytest.raises(InputError, match="Sloan's g"):
        stars_of(tmp_path, f"{names}\n30,-5,9,8\n")


@pytest.mark.parametrize(
    "names", ["Gmag,gmag", "Gmag,rmag", "gmag,bpmag", "GMAG,VMAG", "phot_g_mean_mag,gmag"]
)
def test_gaia_g_is_still_taken(tmp_path, names):
    assert stars_of(tmp_path, f"ra,dec,{names}\n30,-5,9,8\n")["g"].tolist() == [9]


@pytest.mark.parametrize(
    ("names", "years"),
    [("RAJ2000,DEJ2000,Epoch", 20), ("RA_ICRS,DE_ICRS,Epoch", 4), ("RAJ2000,DEJ2000,epoch_year", 4)],
)
def test_a_star_moves_from_the_date_of_its_position(tmp_path, names, years):
    stars = stars_of(tmp_path, f"{names},pmRA,pmDE,Gmag\n30,0,2016,0,1000,9\n")
    north_arcsec = np.degrees(catalog_at(stars, 2020.0, None).directions[:, 2]) * 3600
    assert north_arcsec == pytest.approx([years], abs=1e-3)


def test_a_star_without_a_magnitude_is_left_out_and_named(tmp_path, caplog):
    stars = stars_of(tmp_path, "ra,dec,ref_epoch,pmra,phot_g_mean_mag\n30,-5,2016,,\n31,-5,2016,1,12.5\n")
    assert (stars["id"].tolist(), stars["g"].tolist()) == ([2], [12.5])
    assert "skipped 1 of 2 rows for a blank or NaN cell: line 2 (magnitude)" in caplog.text
