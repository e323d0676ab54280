"""Tables of positions and of noise powers, as people save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.files.small import read_numbers, read_positions

POINTS = np.random.default_rng(0).uniform(-2, 2, (5, 3)).round(3)
UNITS = {"id": "", "x": "λ", "y": "λ", "z": "λ", "gain": "dBi"}


def written(folder, text, encoding="utf-8"):
    (path := folder / "table.csv").write_bytes(text.encode(encoding))
    return path


@settings(max_examples=60)
@given(
    columns=st.lists(st.sampled_from(list(UNITS)), min_size=2, unique=True),
    separator=st.sampled_from([",", ", ", ";", "\t"]),
    title=st.sampled_from(["", "Panel 2 of 4\n\n", "# Saved on 2024-01-02\n", "sep=,\n"]),
    heading=st.sampled_from(["{}", " {} ", '"{}"', "{} (λ)", "pos_{}"]),
    has_units=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_named_columns_give_the_positions_however_they_are_saved(
    tmp_path_factory, columns, separator, title, heading, has_units, encoding, line_end
):
    if "gain" in columns:  # Beside an unknown column, a missing coordinate is in doubt.
        columns = [*columns, *(name for name in "xyz" if name not in columns)]
    values = dict(zip("xyz", POINTS.T, strict=True)) | {"id": range(1, 6), "gain": [3] * 5}
    rows = [[heading.format(name.upper()) if name in "xyz" else name for name in columns]]
    if has_units:
        rows.append([UNITS[name] for name in columns])
    rows += [[str(values[name][row]) for name in columns] for row in range(5)]
    table = "\n".join(separator.join(row) for row in rows)
    if separator == ";":
        table = table.replace(".", ",")
    text = (title + table).replace("\n", line_end)
    positions = read_positions(written(tmp_path_factory.mktemp("table"), text, encoding))
    np.testing.assert_allclose(positions, POINTS * [name in columns for name in "xyz"])


@pytest.mark.parametrize(
    "save",
    [
        lambda path: np.savetxt(path, POINTS, header="Antenna positions, 5 in all"),
        lambda path: np.savetxt(path, POINTS, header="Antenna positions", comments=""),
        lambda path: np.savetxt(path, np.c_[range(5), POINTS[:, ::-1]], header="id z y x"),
        lambda path: np.savetxt(path, POINTS, "%9.3f", header="x (wl) y (wl) z (wl)", comments=""),
        lambda path: np.savetxt(path, POINTS.T, delimiter=","),
        lambda path: pd.DataFrame(POINTS, columns=[*"xyz"]).to_csv(path),
        lambda path: pd.DataFrame(POINTS, columns=["Var1", "Var2", "Var3"]).to_csv(path),
        lambda path: pd.DataFrame(POINTS.T[::-1], [*"zyx"]).to_csv(path, header=False),
        lambda path: pd.DataFrame(POINTS, [*"abcde"], [*"xyz"]).to_csv(path, sep="|"),
    ],
)
def test_what_numpy_and_pandas_write_is_read(tmp_path, save):
    save(path := tmp_path / "positions.txt")
    np.testing.assert_allclose(read_positions(path), POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\nmm,mm,mm\n0,1,2\n3,4,5", "unit mm, but positions are in wavelengths"),
        ("id,y [m],z [m]\n0,1,2\n3,4,5", "unit m,"),
        ("x,y,gain\n0,1,2\n3,4,5", "headings x, y, gain"),
        ("r,theta,phi\n0,1,2\n3,4,5", "don't say where x, y and z"),
        ("x,y,y\n0,1,2\n3,4,5", "don't say where x, y and z"),
        ("x,y,z\n0,,2\n3,4,5", "line 2 has nothing in column 2"),
        ("x,y,z\n0,1,2\n\n3,#REF!,5", "line 4 has '#ref!' in column 2"),
        ("0,1,2\n3,4,5\n6,7", "line 3 has nothing in column 3"),
        ("0,5\n0,25", "line 1 has 0,5, which may be one number or two"),
        ("noise\nNaN\n0.25", "line 2 has 'nan' in column 1"),
        ("user,noise\n0,\n1,", "only columns that number its rows"),
        ("x,y,z\n０．５,1,2\n3,10²,5", "line 3 has '10²' in column 2"),
        ("x,y,z\n", "holds none"),
        ("", "holds none"),
    ],
)
def test_a_table_in_doubt_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(written(tmp_path, text))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_german_spreadsheet_is_read(tmp_path, encoding):
    text = "Größe der Antenne … Süd;;\r\nx;y;z\r\n0,5;-1,25;2\r\n1;1,5E-01;0\r\n;;\r\n"
    assert read_positions(written(tmp_path, text, encoding)) == [[0.5, -1.25, 2], [1, 0.15, 0]]


def test_an_empty_column_does_not_move_the_others(tmp_path):
    path = written(tmp_path, "id,x,y,z\n1,0.5,2,\n2,1.5,3,")
    assert read_positions(path) == [[0.5, 2, 0], [1.5, 3, 0]]


def test_noise_powers_lose_their_counter_and_may_not_be_in_decibels(tmp_path):
    table = "Noise of each user\nuser,noise\n0,0.5\n1,0.25"
    assert read_numbers(written(tmp_path, table)).tolist() == [[0.5], [0.25]]
    with pytest.raises(InputError, match="decibels"):
        read_numbers(written(tmp_path, table.replace(",noise", ",noise (dBm)")))
