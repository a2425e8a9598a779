import pytest

from ccns import InputError
from ccns.world.source_tables import read_band

FORMS = {
    "bare": "400.5 0.2\n1100 0.75\n",
    "any heading, falling": "My filter\n\nl,T_blue\n1100,0.75\n400.5,0.2",
    "decimal commas": "sep=;\n400,5;0,2;\n1100;0,75;\n",
    "among others": "note,QE,wavelength\ncafé,0.2,400.5\n,0.75,1100\n",
    "units in the names": "Wavelength (Å)\tTransmission (%)\n4005\t20\n11000\t75\n",
    "a row of units": "wavelength,response\nµm,-\n0.4005,0.2\n1.1,0.75\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_a_curve_is_read_as_makers_publish_it(tmp_path, form, encoding):
    (tmp_path / "curve.csv").write_text(FORMS[form], encoding)
    band = read_band(tmp_path / "curve.csv")
    assert band.wavelengths_nm + band.response == pytest.approx((400.5, 1100, 0.2, 0.75))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("l,r,g\n400,0.1,0.2\n500,0.1,0.2\n", "no column named"),
        ("400,0.1\n#DIV/0!,0.2\n", "line 2: needs"),
        ("400,1e-320\n700,0\n", "no light gets through"),
    ],
)
def test_an_unclear_curve_is_refused(tmp_path, text, cause):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_band(tmp_path / "curve.csv")
