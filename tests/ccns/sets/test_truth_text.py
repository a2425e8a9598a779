import numpy as np
import pytest
from astropy.table import Table

from ccns.sets.truth import KINDS, ecsv_text


@pytest.mark.parametrize("brightest", [123456.78, 4.2e19, np.inf])
@pytest.mark.parametrize("rows", [0, 6])
def test_astropy_reads_back_every_cell_of_a_truth_file(brightest, rows):
    labels = {
        "kind": np.array(KINDS),
        "id": np.array([0, 10, -7, 2**63 - 1, -(2**63), 5853498713190525696]),
        "x": np.array([0.0, -0.00001, -0.5, 1000.0, 10.01, 1023.49999]),
        "electrons": np.array([brightest, 0.01, 0.1, 100.0, 99.99, 7.0]),
        "edge": np.arange(6) % 2 == 0,
        "ra_deg": np.array([np.nan, 359.99999999, 1e-8, 20.0, 0.1234567, 180.00000001]),
    }
    labels = {name: values[:rows] for name, values in labels.items()}
    table = Table.read(ecsv_text(labels).decode().splitlines(), format="ascii.ecsv")
    assert table.colnames == list(labels)
    for name, values in labels.items():
        np.testing.assert_array_equal(table[name], values)
