import pytest

from ccns.sets.pointings import read_pointings
from ccns_core.errors import InputError
from ccns_nav import Epoch

EPOCH = Epoch.parse("2022-02-21")
ROWS = "name,ra,dec\nOrion,84,-5\nVirgo,200,4\nCygnus,323,42\n"


@pytest.mark.parametrize("footer", ["Total,607,41", "Summe,607,41", "Average,202.3,13.7", "Saved on Monday"])
def test_a_footer_is_no_pointing(tmp_path, footer):
    (tmp_path / "p.csv").write_text(ROWS + footer)
    assert read_pointings(tmp_path / "p.csv", EPOCH)["ra_deg"].tolist() == [84, 200, 323]


@pytest.mark.parametrize(("row", "cause"), [(",607,41", "is the sum"), ("Lyra,607,39", "ra_deg: .* 360")])
def test_unlabelled_sums_and_impossible_angles_are_refused(tmp_path, row, cause):
    (tmp_path / "p.csv").write_text(ROWS + row)
    with pytest.raises(InputError, match=f"line 5: {cause}"):
        read_pointings(tmp_path / "p.csv", EPOCH)
