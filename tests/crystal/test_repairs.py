"""CIF files as databases and people give them. Each repair has a warning."""

import gemmi
import numpy as np
import pytest

from indexsvc.crystal import Phase, Site, Structure, read_cif
from indexsvc.errors import AmbiguousCifError, FormatError
from tests.crystals import THERMAL, cif_text, write_cif

IRON = (2.866,) * 3, "I m -3 m"
NICKEL = (3.524,) * 3, "F m -3 m"
OCCUPIED = "label fract_x fract_y fract_z occupancy B_iso_or_equiv"
WITH_U = "label fract_x fract_y fract_z U_iso_or_equiv"


@pytest.mark.parametrize(
    ("columns", "values", "expected", "warning"),
    [
        (WITH_U, (0.35, 0.6), (0.35, 0.6), "taken to be B itself"),
        (WITH_U, (1.2, 2.5), (1.2, 2.5), "taken to be B itself"),
        (THERMAL, (0.005, 0.01), (0.395, 0.79), "taken to be U"),
        (THERMAL, (0.7, 160), (0.7, 0.7), "As is too large"),
        (WITH_U, (0.005, 0.06), (0.395, 4.737), None),
        (THERMAL, (0.15, 6), (0.15, 6), None),
    ],
)
def test_thermal_factors_in_the_wrong_column(tmp_path, caplog, columns, values, expected, warning):
    sites = "Ga 0 0 0 {}; As .25 .25 .25 {}".format(*values)
    found = read_cif(write_cif(tmp_path, (5.654,) * 3, "F -4 3 m", sites, columns))
    assert [site.b_factor for site in found.sites] == pytest.approx(expected, abs=1e-3)
    assert [warning in text for text in caplog.messages] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("sites", "contents", "warning"),
    [
        ("Co 0 0 0 .87 1; Fe 0 0 0 .11 1; Ni 0 0 0 .13 1", {"Co": 3.135, "Fe": 0.396, "Ni": 0.468}, "add up to 1.11"),
        ("Fe 0 0 0 1 1; Ni 0 0 0 1 1", {"Fe": 2, "Ni": 2}, "add up to 2.00"),
        ("Fe 0 0 0 70 1; Ni 0 0 0 30 1", {"Fe": 2.8, "Ni": 1.2}, "percentages"),
        ("Ni 0 0 0 1.12 1", {"Ni": 4}, "above 1"),
        ("Ni 0 0 0 1 1; C .5 .5 .5 -0.02 1", {"Ni": 4}, "negative"),
        ("Ni 0 0 0 1 1; H .1 0 0 .5 1", {"Ni": 4}, "left out"),
        ("Ni .05 0 0 .5 1", {"Ni": 2}, "splits Ni"),
    ],
)
def test_sites_that_hold_too_much(tmp_path, caplog, sites, contents, warning):
    assert read_cif(write_cif(tmp_path, *NICKEL, sites, OCCUPIED)).contents == pytest.approx(contents, abs=1e-3)
    assert warning in caplog.text


def test_split_hydrogen_keeps_the_formula(tmp_path, caplog):
    sites = "Mg 0 0 0; O .3333 .6667 .22; H .357 .643 .42"
    assert read_cif(write_cif(tmp_path, (3.15, 3.15, 4.77, 90, 90, 120), "P -3 m 1", sites)).formula == "Mg1 O2 H2"
    assert "into 3 places" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("data_test", "data_test\n_pd_phase_name alpha iron", "alpha iron"),
        ("data_test", "data_test\n_pd_phase_name 'Widmanstätten iron", "Widmanstätten iron"),
        ("data_test", "data_test\n_chemical_name_mineral\n_journal_name_full Acta Cryst. B", "crystal"),
        ("data_test", "data_alpha iron", "crystal"),
        ("data_test", "Downloaded on Monday", "crystal"),
        ("data_test", "data_test\nloop_\n_author_name\n_author_address\n'A' 'B' 'C'\n_title\n;\n_x y z\n;", "crystal"),
        ("'I m -3 m'", "I m -3 m", "crystal"),
    ],
)
def test_broken_syntax(tmp_path, caplog, old, new, name):
    path = tmp_path / "crystal.cif"
    path.write_text(cif_text(*IRON, "Fe 0 0 0 .35", THERMAL).replace(old, new), encoding="utf-8")
    iron = read_cif(path)
    assert (iron.phase.name, iron.phase.space_group, iron.formula) == (name, "I m -3 m", "Fe2")
    assert ["breaks the CIF syntax" in text for text in caplog.messages] == [True]


def test_a_list_of_atoms_that_is_cut_short_is_not_mended(tmp_path):
    path = write_cif(tmp_path, *IRON, "Fe 0 0 0; C .5 0", extra="_pd_phase_name alpha iron")
    with pytest.raises(FormatError, match="not a well-formed"):
        read_cif(path)


@pytest.mark.parametrize("numbers", [("", ""), ("1 ", "2 "), ("1 ", "-1 ")])
@pytest.mark.parametrize("comma", [",", ", "])
def test_operations_without_quotes(tmp_path, numbers, comma):
    tags = "_symmetry_equiv_pos_site_id\n" * bool(numbers[0]) + "_symmetry_equiv_pos_as_xyz"
    loop = f"loop_\n{tags}\n{numbers[0]}x,y,z\n{numbers[1]}-x,-y,-z".replace(",", comma)
    path = write_cif(tmp_path, (5, 6, 7, 80, 85, 95), None, "Si .1 .2 .3; O .3 .1 .1", extra=loop)
    assert read_cif(path).phase.space_group == "P -1"


@pytest.mark.parametrize(
    ("cell", "symbol", "expected"),
    [
        ((7.534, 7.543, 9.158), "P 43 21 2", (7.5385, 7.5385, 9.158, 90, 90, 90)),
        ((6.9, 6.9, 4.1), "P -6 2 m", (6.9, 6.9, 4.1, 90, 90, 120)),
    ],
)
def test_a_cell_that_just_misses_its_symmetry(tmp_path, caplog, cell, symbol, expected):
    assert read_cif(write_cif(tmp_path, cell, symbol, "Si .1 .3 .2")).phase.cell == pytest.approx(expected, abs=1e-3)
    assert "lacks the symmetry" in caplog.text


def test_the_files_own_figures_settle_an_open_origin(tmp_path, caplog):
    silicon = (5.431,) * 3, "F d -3 m"
    for site, setting in (("Si 0 0 0", "F d -3 m:1"), ("Si .125 .125 .125", "F d -3 m:2")):
        found = read_cif(write_cif(tmp_path, *silicon, site, extra="_chemical_formula_sum Si _cell_formula_units_Z 8"))
        assert (found.phase.space_group, found.formula) == (setting, "Si8")
    assert caplog.text.count("leaves its setting or origin open") == 2
    with pytest.raises(AmbiguousCifError):  # A cell that had to be averaged does not hide the choice.
        read_cif(write_cif(tmp_path, (5.431, 5.431, 5.45), "F d -3 m", "Si 0 0 0"))


def test_a_label_that_only_looks_like_two_elements(tmp_path):
    path = write_cif(tmp_path, (4.2,) * 3, "F m -3 m", "MgOct 0 0 0; OTet .5 .5 .5", extra="_chemical_formula_sum MgO")
    assert read_cif(path).formula == "Mg4 O4"


CELLS = {
    "P -1": (5, 6, 7, 80, 85, 95),
    "P 1 21/n 1": (5, 6, 7, 90, 100, 90),
    "C 1 2/c 1": (9, 6, 7, 90, 105, 90),
    "P b n m": (4.8, 10.2, 6, 90, 90, 90),
    "I 41/a m d:1": (8, 8, 11, 90, 90, 90),
    "P 31 2 1": (6, 6, 7, 90, 90, 120),
    "P 32 2 1": (6, 6, 7, 90, 90, 120),
    "R -3 c:H": (9, 9, 14, 90, 90, 120),
    "P 63 m c": (7, 7, 8, 90, 90, 120),
    "F -4 3 m": (15, 15, 15, 90, 90, 90),
}


def random_crystal(symbol, rng):
    while True:
        sites = [Site(element, rng.random(3), 0.5) for element in ("Si", "O", "Mg")]
        try:
            return Structure(Phase("crystal", symbol, CELLS[symbol]), sites)
        except ValueError:  # The atoms overlap.
            continue


def in_p1(folder, crystal, to_new, origin):
    """The crystal's atoms in the cell whose edges are the columns of `to_new`, seen from another origin."""
    basis = crystal.phase.basis @ to_new
    lengths = np.linalg.norm(basis, axis=0)
    angles = np.degrees(np.arccos((basis.T @ basis / np.outer(lengths, lengths))[[1, 0, 0], [2, 2, 1]]))
    rows = []
    for site, orbit in zip(crystal.sites, crystal.orbits, strict=True):
        copies = (orbit[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T).reshape(-1, 3)
        positions = ((copies @ np.linalg.inv(to_new).T + origin) % 1).round(6) % 1
        distinct = positions[np.unique(positions.round(4) % 1, axis=0, return_index=True)[1]]
        rows += [f"{site.element} {x} {y} {z} 0.5" for x, y, z in distinct]
    return write_cif(folder, (*lengths.round(5), *angles.round(4)), "P 1", ";".join(rows), THERMAL)


def powder_pattern(crystal):
    """The strongest intensities, by gemmi. They depend on neither the cell nor the origin."""
    small = gemmi.SmallStructure()
    small.cell = gemmi.UnitCell(*crystal.phase.cell)
    for site, orbit in zip(crystal.sites, crystal.orbits, strict=True):
        for position in orbit:
            atom = gemmi.SmallStructure.Site()
            atom.element, atom.fract, atom.occ = gemmi.Element(site.element), gemmi.Fractional(*position), 1
            small.add_site(atom)
    calculator = gemmi.StructureFactorCalculatorX(small.cell)
    reflections = gemmi.make_miller_array(small.cell, gemmi.SpaceGroup("P 1"), 2.95)
    return np.sort([abs(calculator.calculate_sf_from_small_structure(small, hkl)) for hkl in reflections])[-20:]


@pytest.mark.parametrize("symbol", CELLS)
def test_a_cell_in_p1_gets_its_symmetry_back_on_its_own_axes(tmp_path, caplog, symbol):
    rng = np.random.default_rng(len(symbol))
    crystal = random_crystal(symbol, rng)
    found = read_cif(in_p1(tmp_path, crystal, np.eye(3), rng.random(3)))
    assert found.phase.space_group.partition(":")[0] == symbol.partition(":")[0]
    assert found.phase.cell == pytest.approx(crystal.phase.cell, abs=1e-3)
    np.testing.assert_allclose(powder_pattern(found), powder_pattern(crystal), atol=0.05)
    assert ["have the symmetry" in text and "conventional" not in text for text in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("symbol", "to_new"),
    [
        ("F -4 3 m", [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
        ("R -3 c:H", np.array([[2, -1, -1], [1, 1, -2], [1, 1, 1]]) / 3),
        ("P 31 2 1", [[1, 1, 0], [0, 1, 0], [0, 0, 2]]),
        ("P 32 2 1", [[1, 0, 1], [0, 1, 0], [0, 0, 1]]),
    ],
)
def test_a_primitive_or_skewed_cell_becomes_the_conventional_one(tmp_path, caplog, symbol, to_new):
    rng = np.random.default_rng(1)
    crystal = random_crystal(symbol, rng)
    found = read_cif(in_p1(tmp_path, crystal, np.array(to_new), rng.random(3)))
    assert found.phase.space_group == symbol and found.phase.cell == pytest.approx(crystal.phase.cell, abs=1e-3)
    np.testing.assert_allclose(powder_pattern(found), powder_pattern(crystal), atol=0.05)
    assert "conventional cell" in caplog.text


def test_a_setting_that_no_table_has(tmp_path, caplog):
    doubled = [*gemmi.symops_from_hall("-I 4 2")]
    doubled += [gemmi.Op("x+1/2,y+1/2,z") * each for each in doubled]  # P 4/m m m in a cell of four times the size
    found = read_cif(write_cif(tmp_path, (5, 5, 6), [each.triplet() for each in doubled], "In 0 0 0"))
    assert found.phase.point_group == "4/mmm" and found.density == pytest.approx(5.08, abs=0.01)
    assert "No table has the setting" in caplog.text


def test_a_group_that_the_user_gives_is_kept(tmp_path, caplog):
    path = write_cif(tmp_path, (2.87,) * 3, "P 1", "Fe 0 0 0; Fe .5 .5 .5")
    assert read_cif(path, space_group="P 1").phase.space_group == "P 1"
    assert "24 times the symmetry" in caplog.text


@pytest.mark.parametrize("seed", range(30))
def test_any_mixture_of_faults_gives_the_same_crystal(tmp_path, seed):
    rng = np.random.default_rng(seed)
    b_in_u, excess, unquoted, expanded, split = rng.random(5) < 0.5
    total = rng.uniform(1.06, 1.4) if excess else 1
    b_factor = rng.uniform(0.25, 2)
    thermal = b_factor if b_in_u else b_factor / (8 * np.pi**2)
    corners = [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)][: 4 if expanded else 1]
    rows = [
        f"{element} {x} {y} {z} {share * total} {thermal}"
        for x, y, z in corners
        for element, share in (("Ni", 0.7), ("Cr", 0.3))
    ]
    rows += [f"H .56 .5 .5 1 {thermal}"] * int(split and not expanded)
    columns = "label fract_x fract_y fract_z occupancy U_iso_or_equiv"
    extra = "_pd_phase_name " + ("alloy 600" if unquoted else "'alloy 600'")
    found = read_cif(
        write_cif(tmp_path, NICKEL[0], "P 1" if expanded else NICKEL[1], ";".join(rows), columns, extra=extra)
    )
    assert (found.phase.name, found.phase.space_group) == ("alloy 600", "F m -3 m")
    expected = {"Ni": 2.8, "Cr": 1.2} | ({"H": 4} if split and not expanded else {})
    assert found.contents == pytest.approx(expected)
    assert found.sites[0].b_factor == pytest.approx(b_factor)
