"""Contact matrices as R, pandas and spreadsheets write them."""

import openpyxl
import pytest

import jaxepi as je
from jaxepi.model.model import equations_of

MATRIX = [[1.9, 1.1], [0.5, 7.9]]
NAMES = ["young", "old"]


def names_of(groups):
    return list(groups.labels["group"])


@pytest.mark.parametrize(
    "content",
    [
        "1.9,1.1 / 0.5,7.9",
        "young,old / 1.9,1.1 / 0.5,7.9",
        ";old;young / young;1,1;1,9 / old;7,9;0,5",
        '"","V1","V2" / "1",1.9,1.1 / "2",0.5,7.9',
        '"V1" "V2" / "1" 1.9 1.1 / "2" 0.5 7.9',
        '# contacts a day, all settings / "young" "old" / "young" 1.9 1.1 / "old" 0.5 7.9',
        "X1,X2 / 1.9,1.1 / 0.5,7.9",
        ",0,1 / 0,1.9,1.1 / 1,0.5,7.9",
        "0,1 / 1.9,1.1 / 0.5,7.9",
        '"","young","old" / "1",1.9,1.1 / "2",0.5,7.9',
        '"","old","young" / "1",7.9,0.5 / "2",1.1,1.9',
        ",V1,V2 / old,7.9,0.5 / young,1.1,1.9",
        ",OLD,Young / young,1.1,1.9 / Old,7.9,0.5",
        "young,old,group / 0.5,7.9,old / 1.9,1.1,young",
        "1.9,1.1,young / 0.5,7.9,old",
        '"","group","young","old" / "1","old",0.5,7.9 / "2","young",1.9,1.1',
        "country,group,young,old / Peru,old,0.5,7.9 / Peru,young,1.9,1.1",
        "Contacts,all settings /  / ,,young,old / ,young,1.9,1.1 / ,old,0.5,7.9 / Source:,a survey",
        "# old,young / 7.9,0.5 / 1.1,1.9",
        "# old young / 7.9 0.5 / 1.1 1.9",
        "name,id,young,old / young,1,1.9,1.1 / old,2,0.5,7.9",
        "1,1.9,1.1 / 2,0.5,7.9",
    ],
)
def test_spellings_of_one_matrix(saved, content):
    groups = je.read_groups(saved(content), NAMES)
    assert (names_of(groups), groups.contacts.tolist()) == (NAMES, MATRIX)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ('"","V1","V2" / "1",1.9,1.1 / "2",0.5,7.9', ["1", "2"]),
        ('"","[0,18)","18+" / "1",1.9,1.1 / "2",0.5,7.9', ["[0,18)", "18+"]),
        ('"","X18.","X0.17" / "0-17",1.1,1.9 / "18+",7.9,0.5', ["0-17", "18+"]),
        ("age,0,18 / 0,1.9,1.1 / 18,0.5,7.9", ["0", "18"]),
        (",2,1 / 1,1.1,1.9 / 2,7.9,0.5", ["1", "2"]),
        ('age,"[18,99)","[0,18)" / 0-17,1.1,1.9 / 18+,7.9,0.5', ["0-17", "18+"]),
        ("age,V1,V2 / 5,1.9,1.1 / 15,0.5,7.9", ["5", "15"]),
        (",A,a / a,1.1,1.9 / A,7.9,0.5", ["a", "A"]),
    ],
)
def test_the_files_own_names(saved, content, names):
    groups = je.read_groups(saved(content))
    assert (names_of(groups), groups.contacts.tolist()) == (names, MATRIX)


def test_titles_and_notes_of_two_cells(saved):
    groups = je.read_groups(saved("Contacts,2020 / a,b,c / 1,2,3 / 4,5,6 / 7,8,9 / Source: a survey,2008"))
    assert (names_of(groups), groups.contacts.tolist()) == (["a", "b", "c"], [[1, 2, 3], [4, 5, 6], [7, 8, 9]])


def test_columns_x1_to_x16_under_the_users_names(saved):
    rows = [[f"X{j}" for j in range(1, 17)], *([str(100 * i + j) for j in range(16)] for i in range(16))]
    bands = [f"{age}-{age + 4}" for age in range(0, 80, 5)]
    groups = je.read_groups(saved(" / ".join(map(",".join, rows))), bands)
    assert (names_of(groups), groups.contacts[3, 11]) == (bands, 311)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kids,adults / 1.9,1.1 / 0.5,7.9", "names the groups kids, adults, and not young, old"),
        ("V2,V1 / 1.9,1.1 / 0.5,7.9", "names the groups V2, V1"),
        (",young,old / young,1.9,1.1 / young,0.5,7.9", "names the groups young, young"),
        ("2,3 / 1,4 / 5,6", "must be square"),
        ("2,3,4 / 1,4,5", "must be square"),
        ("1.9,1.1 / 0.5,NA", "'NA' in row 2"),
        ("1.9,NA / 0.5,7.9", "'NA' in row 1"),
        (",young,old / young,1.9, / old,0.5,7.9", "row 1"),
        (",young,old,Total / young,1,2,3 / old,3,4,7 / Total,4,6,10", "totals"),
        (",young,old / young,1,2 / old,3,4 / Total,4,6", "totals"),
        ("V1,V2,V3 / 1,2,3 / 4,5,6 / 7,8,9", "must be 2 by 2"),
    ],
)
def test_a_matrix_that_does_not_fit_names_the_cause(saved, content, message):
    with pytest.raises(je.InputError, match=message):
        je.read_groups(saved(content), NAMES)


def test_a_workbook_with_one_sheet_a_country(tmp_path):
    book = openpyxl.Workbook()
    for country, rows in {"Chad": [[1, 2], [3, 4]], "Peru": [["X1", "X2"], *MATRIX]}.items():
        page = book.create_sheet(country)
        for row in rows:
            page.append(row)
    book.save(tmp_path / "c.xlsx")
    text = 'compartments.S = 1\nflows.f = { from = "S", rate = "contact(S)" }\n[groups]\ncontacts = "c.xlsx"\n'
    (path := tmp_path / "m.toml").write_text(text)
    with pytest.raises(je.InputError, match='sheets Chad, Peru with sheet = "Chad"'):
        je.load(path)
    path.write_text(text + 'sheet = "Peru"')
    assert je.read_groups(tmp_path / "c.xlsx", NAMES, sheet="Peru").contacts.tolist() == MATRIX
    assert equations_of(je.load(path)).declared.axis.contacts.tolist() == MATRIX
