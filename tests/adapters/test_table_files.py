"""Tables of inputs give the values that their writers meant, or a refusal that says why not."""

import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dcjax
from dcjax._adapters.table_cells import MAX_BYTES
from dcjax._inputs.counters import counts_runs
from tests import toys

NAN = np.nan
WANTED = pd.DataFrame({"speed": [1.5, 2.25, 3.0], "angle": [20.0, -35.0, 50.0], "load": [0.003, 1250.5, 0.005]})
HEAD, BODY = "speed,angle,load\n", "1.5,20,0.003\n2.25,-35,1250.5\n3,50,5E-3\n"
CSV = HEAD + BODY
SPACED, GERMAN = CSV.replace(",", " "), CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "inputs.csv"


@pytest.fixture
def read(file):
    def written(text, **options):
        file.write_bytes(text.encode() if isinstance(text, str) else text)
        return dcjax.read_table(file, **options)

    return written


def same(table, wanted):
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), pd.DataFrame(wanted), check_dtype=False, rtol=1e-14, atol=0
    )


def labelled(head, labels, separator=","):
    lines = [f"{label},{line}\n" for label, line in zip([head, *labels], CSV.splitlines(), strict=True)]
    return "".join(lines).replace(",", separator)


FORMS = {
    **{f"separator {mark!r}": CSV.replace(",", mark) for mark in [*",;\t|:~ \xa0", "   ", ", ", " ; ", ",\t", " \t"]},
    **{f"decimal comma {mark!r}": GERMAN.replace(";", mark) for mark in ";\t| "},
    **{f"line end {end!r}": CSV.replace("\n", end) for end in ["\r", "\r\n", ",\n", ",,\n\n", "\n,,\n"]},
    "thousands comma": CSV.replace("1250.5", '"1,250.5"'),
    **{f"thousands {gap!r}": GERMAN.replace("1250", f"1{gap}250") for gap in ". \xa0\u202f'"},
    "minus and percent": CSV.replace("-35", "\u221235").replace("0.003", "0.3 %"),
    "single quotes": "".join("'" + line.replace(",", "','") + "'\n" for line in CSV.splitlines()),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Study of 3 March, 2024\nRuns:,3\n\n" + CSV,
    "title over spaces": "Study of 3 March, wing A\n" + SPACED,
    "groups": "flow,flow,structure\n" + CSV,
    "comments": "# it's \"odd\n" + HEAD + "# 9,9,9\n" + BODY.replace("0.003", "0.003  # baseline") + "! end\n",
    "footers": CSV + "Total,35,1250.508\nMean,11.7,416.8\n\nExported on 3 March\n",
    "footer under spaces": SPACED + "Written by the solver\n",
    "repeated header": CSV.replace("3,50", HEAD + "3,50"),
    "empty columns": "".join("," + line.replace(",", ",,") + "\n" for line in CSV.splitlines()),
    "separators after the runs only": HEAD + BODY.replace("\n", ",\n"),
    "spaces around names": " speed , angle,load \n" + BODY,
    "lined up with tabs": CSV.replace(",", "\t").replace("3\t50", "3\t\t50"),
    "Markdown": "|speed|angle|load|\n|---|---|---|\n|1.5|20|0.003|\n|2.25|-35|1250.5|\n|3|50|0.005|\n",
    "Fortran": "speed angle load\n-----  -----\n 1.5D+00 2.0d1 .3E-02\n 2.25-35.00 1.2505+003\n 3. 50. 5.0-003\n",
    "commas in the header only": "speed, angle, load\n" + BODY.replace(",", " "),
    "Dakota without ids": "%   speed angle load\n" + BODY.replace(",", " "),
    "Dakota's interface": labelled("%interface", ["CFD"] * 3, " "),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_the_same_in_every_form(read, form):
    same(read(FORMS[form]), WANTED)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_names_keep_their_text(read, encoding):
    names = ["%load", "T<wall>", "U(m/s)", "Größe [µm]", "f'"]
    assert list(read((",".join(names) + "\n1,2,3,4,5.5\n").encode(encoding))) == names


def test_another_code_page_is_guessed_aloud(read):
    data = "скорость;угол;нагрузка\n1,5;2;3\n".encode("cp1251")
    with pytest.warns(UserWarning, match="encoding="):
        read(data)
    assert list(read(data, encoding="cp1251")) == ["скорость", "угол", "нагрузка"]


SMALL = {
    "0.125,0.250\n0.375,0.500\n": {0: [0.125, 0.375], 1: [0.25, 0.5]},
    "1.125,2.250\n3.375,4.500\n": {0: [1.125, 3.375], 1: [2.25, 4.5]},
    "1.125 2.250\n3.375 4.500\n": {0: [1.125, 3.375], 1: [2.25, 4.5]},
    "1,5 2,5\n3,5 4,5\n": {0: [1.5, 3.5], 1: [2.5, 4.5]},
    "100 200\n300 400\n": {0: [100, 300], 1: [200, 400]},
    "1.0-100 2*0.5\n2.0+100 1.0 2.0\n": {0: [1e-100, 2e100], 1: [0.5, 1], 2: [0.5, 2]},
    "1 NO_ID 0.5\n2 NO_ID 0.7\n": {0: [0.5, 0.7]},
    "a,b\n0,0\n0,1\n1,0\n1,1\n": {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]},
    "a;b\n1.500e+02;2.500e-01\n": {"a": [150], "b": [0.25]},
    "m x\nsteel 1,5\nwood 2,5\n": {"m": ["steel", "wood"], "x": [1.5, 2.5]},
    "f(x,y)\n1,5\n2,5\n": {"f(x,y)": [1.5, 2.5]},
    "Name,x\nDP 0,1\nDP 1,2\n": {"x": [1, 2]},
    "Runs: 1\nSeed: 7\nAt: 12:00\nx,day\n1.5,5 Jan 2024\n": {"x": [1.5], "day": ["5 Jan 2024"]},
    "grade,x\nA,\nB,2\n": {"grade": ["A", "B"], "x": [NAN, 2]},
    "nan nan\n1 2.5\n": {0: [NAN, 1], 1: [NAN, 2.5]},
    "a;b\n1.234;0,5\n": {"a": [1234], "b": [0.5]},
    "a,b\n1,5\n2,5\n": {"a": [1, 2], "b": [5, 5]},
    "a\n1,5\n2,5\n": {"a": [1.5, 2.5]},
    "a\n1 200\n3 400\n": {"a": [1200, 3400]},
    "wall heat\n1.5\n2.5\n": {"wall heat": [1.5, 2.5]},
    "a,b\n,NA\n1,2\n3,\n": {"a": [NAN, 1, 3], "b": [NAN, 2, NAN]},
    "% Cr,# of fins\n1.5,2\n": {"% Cr": [1.5], "# of fins": [2]},
    "# of fins,NA\n1.5,2\n": {"# of fins": [1.5], "NA": [2]},
    "%load x\n1.5 2\n": {"%load": [1.5], "x": [2]},
    "wall heat   x\n1.5   2\n": {"wall heat": [1.5], "x": [2]},
    "u [m/s] x [m]\n1.5 2\n": {"u [m/s]": [1.5], "x [m]": [2]},
    'm,x\nNone,1\n316,2\n"a,\nb",3\n,4\nNa,\n': {"m": ["None", "316", "a,\nb", NAN, "Na"], "x": [1, 2, 3, 4, NAN]},
    "blades,n,ID,mesh_id\n3,1,10,1\n4,2,12,2\n5,3,16,3\n": {
        "blades": [3, 4, 5],
        "n": [1, 2, 3],
        "ID": [10, 12, 16],
        "mesh_id": [1, 2, 3],
    },
    '"u\n[m/s]","a\n[deg]"\r\n10,2\r\n30,4\r\n': {"u\n[m/s]": [10, 30], "a\n[deg]": [2, 4]},
    '"u, in\nm/s"\n10,2\n30,4\n': {"u, in\nm/s": [10.2, 30.4]},
    "# u a\n# generated 2024-01-01\n1 2\n": {"u": [1], "a": [2]},
    "# u a\n# dt=0.1 n=5\n1 2\n": {"u": [1], "a": [2]},
    "# Wing study\n# made by the solver\n1 2\n": {0: [1], 1: [2]},
    "# Wing study\n# u,a\n1.5,2\n": {"u": [1.5], "a": [2]},
    "# Wing study\nu a\n1 2\n": {"u": [1], "a": [2]},
    "u,a\n# baseline runs\n1,2\n": {"u": [1], "a": [2]},
    "Wing study, March, again\n# m x\nsteel 1,5\nwood 2,5\n": {"m": ["steel", "wood"], "x": [1.5, 2.5]},
    'TITLE = "x"\nVARIABLES = "u", "a"\nZONE I=2\n1 2\n3 4\n': {"u": [1, 3], "a": [2, 4]},
    'VARIABLES="u","a"\nZONE T="x y", I=1\n1 2\n': {"u": [1], "a": [2]},
    "u,a\n# note\n1,2\n": {"u": [1], "a": [2]},
    "# L,T0\n1,30\n2,31\n": {"L": [1, 2], "T0": [30, 31]},
    "% Model,x.mph\n% Table,Table 1\n% L (m),T0 (K)\n1,300\n2,310\n": {"L (m)": [1, 2], "T0 (K)": [300, 310]},
    "n,x\n#1,5\n#2,6\n3,7\n": {"n": [3], "x": [7]},
    "a,b\n0,0\n2,0\n0,2\n2,2\n1,1\n": {"a": [0, 2, 0, 2, 1], "b": [0, 0, 2, 2, 1]},
    "case,a,b\ncase_1,1,2\ncase_2,3,4\nbaseline,,\n": {"a": [1, 3, NAN], "b": [2, 4, NAN]},
    "a,b,m\n1,2,\n3,4,oak\n,,pine\n": {"a": [1, 3, NAN], "b": [2, 4, NAN], "m": [NAN, "oak", "pine"]},
    "a b\n1 2\n3 4\nEND\n": {"a": [1, 3], "b": [2, 4]},
    "bolt,interface,x\nM8,glued,1\nM10,glued,2\n": {"bolt": ["M8", "M10"], "interface": ["glued"] * 2, "x": [1, 2]},
}


@pytest.mark.parametrize("text", SMALL)
def test_small_tables_have_the_right_values(read, text):
    same(read(text), SMALL[text])


@pytest.mark.parametrize("separator", [",", "\t", "   "])
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("No.", [1, 2, 5]),
        ("#", [1, 2, 3]),
        ("run", [30, 10, 20]),
        ("run", ["#1", "#2", "#3"]),
        ("id", [0, 1, 2]),
        ("Design Point", ["DP 0", "DP 1", "DP 2"]),
        ("folder", ["case_01", "case_02", "case_03"]),
        ("", [0, 1, 2]),
    ],
)
def test_the_run_counter_becomes_the_index(read, name, labels, separator):
    table = read(labelled(name, labels, separator))
    same(table, WANTED)
    assert list(table.index) == labels


@pytest.mark.parametrize("row", ["[m/s],[deg],[kN]", "(m/s),(deg),(kN)", "m/s,deg,kN", "# m/s,deg,kN"])
@pytest.mark.parametrize("separator", ", ")
def test_units_go_to_the_attributes(read, row, separator):
    table = read(f"Study\n\n{HEAD}{row}\n{BODY}".replace(",", separator))
    same(table, WANTED)
    assert table.attrs["units"] == {"speed": "m/s", "angle": "deg", "load": "kN"}


def test_dakota(read):
    table = read(labelled("%eval_id,interface", ["1,CFD", "2,CFD", "3,CFD"], "    "))
    same(table, WANTED)
    assert (table.index.name, list(table.index)) == ("eval_id", [1, 2, 3])


def test_workbench(read):
    comments = "# \n# 12/16/2021 15:18:38\n# The parameters are:\n# ,P1 - Width [mm],P3 - Force Y [N],P2 - Fins\n#\n"
    table = read(comments + "Name,P1,P3,P2\nDP 0,1.5,20,3\nDP 1,2.5,30,4\n")
    same(table, {"Width": [1.5, 2.5], "Force Y": [20, 30], "Fins": [3, 4]})
    assert (list(table.index), table.attrs["units"]) == (["DP 0", "DP 1"], {"Width": "mm", "Force Y": "N"})


@pytest.mark.parametrize(
    "text",
    [
        '"","x","m"\n"3",1.5,"cast iron"\n"7",NA,"steel"\n',
        '"";"x";"m"\n"3";1,5;"cast iron"\n"7";NA;"steel"\n',
        '"x" "m"\n"3" 1.5 "cast iron"\n"7" NA "steel"\n',
        '"x","m"\n"3",1.5,"cast iron"\n"7",NA,"steel"\n',
    ],
)
def test_r(read, text):
    table = read(text)
    same(table, {"x": [1.5, NAN], "m": ["cast iron", "steel"]})
    assert list(table.index) == [3, 7]


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
def test_pandas(tmp_path, writer, named, index):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)).round(5), columns=list("abc") if named else None)
    getattr(frame, writer)(path := tmp_path / "inputs.xlsx", index=index)
    same(dcjax.read_table(path), frame)


@pytest.mark.parametrize("header", ["", "speed angle load", "A study\nspeed,angle,load"])
@pytest.mark.parametrize("delimiter", " ,\t")
def test_numpy(file, header, delimiter):
    np.savetxt(file, WANTED, header=header, delimiter=delimiter)
    same(dcjax.read_table(file), WANTED if header else WANTED.to_numpy())


def test_a_wide_table(file):
    values, names = np.random.default_rng(0).normal(size=(3, 300)), [f"x{place}" for place in range(300)]
    np.savetxt(file, values, header=" ".join(names), delimiter=",")
    same(dcjax.read_table(file), pd.DataFrame(values, columns=names))


def test_an_overflow_is_nan_with_a_warning(read):
    with pytest.warns(UserWarning, match=r"line 2 holds '\*+'"):
        same(read("  1.50  2.50\n  3.50******\n"), {0: [1.5, 3.5], 1: [2.5, NAN]})


REFUSALS = {
    "a;b\n1,234;5\n": "line 2 holds '1,234'.*decimal=",
    "a\tb\n1.234\t5\n": "line 2 holds '1.234'.*decimal=",
    'a,b\n"1,234",5\n': "line 2 holds '1,234'.*decimal=",
    "1,5\n2,5\n": "'1,5' may be one number or two.*decimal=",
    "a;b\n1,5;1\n2.5;2\n": "line 2 holds '1,5'.*line 3 holds '2.5'",
    "0,1\n0.5,1.5\n": "line 1.*pandas",
    CSV + "4,60\n": "line 5.*2 cells",
    CSV + "4,60,1,250.5\n": "line 5.*4 cells",
    HEAD + "4,60\n" + BODY: "line 2.*2 cells",
    "4,60\n" + BODY: "line 1.*2 cells",
    CSV.replace("\n", ",\n") + "4,60,\n": "line 5.*2 cells",
    "a,b\n1,5,20\n2,5,30\n": "line 1.*2 cells",
    CSV + "\nx,y,z\n1,2,3\n": "line 6.*one table",
    "x,y\n1,2\n\n" + CSV: "line 2.*above the table",
    "a,b,,c\n1,2,,3\n4,5,,\n": "line 3.*side by side",
    "a,b,a\n1,2,3\n": "line 1 repeats 'a'",
    "a,,c\n1,2,3\n": "line 1.*name",
    ",b\n1.5,2\n": "line 1 has no name",
    HEAD + "furlong,turn,stone\n" + BODY: "line 2.*brackets",
    "m,x\nsteel,NA\nwood,failed\niron,1\n": "line 3.*header",
    "m x\nsteel 1\nwood 2\ncast iron 3\n": "line 4.*3 cells",
    "x\n1.5\n2.5\nnot run\n": "line 4",
    "a,b\n1,-\n2,3\n": "line 2 holds '-'",
    "m,x\noak,1\n#2 pine,2\n": "line 3.*comment",
    "x\nfailed\n1.5\n2.5\n": "line 2.*header",
    "x\n1.5\n2.5\nfailed\n": "line 4 holds 'failed'",
    CSV + "failed,failed,failed\n": "line 5",
    CSV + "#DIV/0!,1,2\n": "line 5 holds '#DIV/0!'",
    "#N/A,1,2\n" + BODY: "line 1 holds '#N/A'",
    CSV.replace("1.5,", "about 1.5,"): "line 2 holds 'about 1.5'",
    CSV + "6.75,35,1250.508\n": "line 5.*sum",
    "case,x\nnominal,2\nmin,1\nmax,3\n": "line 4.*statistic",
    'm,x\na,1\n"b,2\nc,3\n': "line 3.*quote",
    "k,rho\nconductivity,density\nW/mK,kg/m^3\n1,2\n": "line 2.*header, and so may line 1",
    "# u a\n# baseline runs\n1 2\n": "line 2.*header, and so may line 1",
    "Wing study, March\n# x y\n1 2\n": "line 2.*header, and so may line 1",
    "Wing study, March\n\n# x\n1 0.5\n2 0.7\n": "line 3.*header, and so may line 1",
    "Wing study, March\n# x\n1.5\n2.5\n": "line 2.*header, and so may line 1",
    "Wing study, March\n# x\n1,5\n2,5\n": "one number or two",
    "Study\n# L,T0\n1,30\n2,31\n": "one number or two",
    "# data\n1,30\n2,31\n": "one number or two",
    'VARIABLES = "u" "a"\nZONE I=2, F=BLOCK\n1 2\n3 4\n': "line 2.*POINT",
    "run,a,b\n1,1.5,2\n2,3.5,4\n3,5.5,9\n\n,3.5,5\n": "line 6.*no 'run'.*statistic",
    CSV + "\n2.25,11.7,416.8\n0.75,43.1,722\n": "line 6.*mean",
    CSV + "failed,,\n": "line 5 holds 'failed'",
    "a b m\n1 2 oak\n3 4 fir\npine\n": "line 4.*1 cells",
    "m,a,b\noak,1,2\ncold rolled mild steel,,\n": "line 3.*a run or a remark",
    HEAD: "no row of numbers",
    " \n": "empty",
    b"\x93NUMPY\x01\x00v\x00": "binary",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": r"\.xls workbook",
    b"PK\x03\x04 cut short": "damaged",
}


@pytest.mark.parametrize("text", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(read, text):
    with pytest.raises(ValueError, match=f"inputs.csv: .*{REFUSALS[text]}"):
        read(text)


def test_decimal_settles_the_doubt(read):
    same(read("a;b\n1,234;5\n", decimal=","), {"a": [1.234], "b": [5]})
    same(read("a;b\n1,234;5\n", decimal="."), {"a": [1234], "b": [5]})
    same(read("1,5\n2,5\n", decimal=","), {0: [1.5, 2.5]})
    same(read("1,5\n2,5\n", decimal="."), {0: [1, 2], 1: [5, 5]})
    with pytest.raises(ValueError, match="line 2 holds '1.5'.*decimal=','"):
        read(CSV, decimal=",")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))
    return path


def test_a_workbook_with_a_title_an_offset_and_numbers_as_text(file):
    table = [["No.", "a", "b"], [None, "mm", None], [1, 1.234, "2,5"], [2, 5.678, 3.5], ["Total", "=SUM(C6:C7)"]]
    rows = [["Study"], [], [], *([None, *row] for row in table)]
    found = dcjax.read_table(workbook(file, notes=[["Read me"]], runs=rows))
    same(found, {"a": [1.234, 5.678], "b": [2.5, 3.5]})
    assert (list(found.index), found.attrs["units"]) == ([1, 2], {"a": "mm"})


def test_several_sheets_need_a_choice(file):
    workbook(file, coarse=[["a"], [1.5]], fine=[["a"], [2.5]])
    same(dcjax.read_table(file, sheet="fine"), {"a": [2.5]})
    for sheet in (None, "medium"):
        with pytest.raises(ValueError, match="'coarse', 'fine'.*sheet="):
            dcjax.read_table(file, sheet=sheet)


def test_a_formula_needs_its_stored_value(file):
    workbook(file, runs=[["a", "b"], [1.5, "=2*A2"]])
    with pytest.raises(ValueError, match="line 2.*formula"):
        dcjax.read_table(file)
    same(dcjax.read_table(edited(file, b"</f><v />", b"</f><v>3</v>")), {"a": [1.5], "b": [3]})


def test_a_sheet_that_declares_too_few_cells_is_read_whole(file):
    workbook(file, runs=[["a", "b"], [1.5, 2], [3, 4]])
    same(dcjax.read_table(edited(file, b"A1:B3", b"A1:A2")), {"a": [1.5, 3], "b": [2, 4]})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [(b"A1:A2", b"A1:XFD1048576", "cells"), (b"</row>", b"</row>" + b" " * (MAX_BYTES // 2), "unpacked")],
    ids=["declared", "unpacked"],
)
def test_a_huge_workbook_is_refused(file, old, new, cause):
    with pytest.raises(ValueError, match=f"more than .*{cause}"):
        dcjax.read_table(edited(workbook(file, runs=[["a"], [1.5]]), old, new))


def test_what_is_no_table_is_refused(read, file, tmp_path):
    with pytest.raises(FileNotFoundError, match="inputs.csv does not exist"):
        dcjax.read_table(file)
    with pytest.raises(IsADirectoryError, match="folder"):
        dcjax.read_table(tmp_path)
    with pytest.raises(ValueError, match="more than 20,000,000 bytes"):
        read(b"1" * (MAX_BYTES + 1))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(ValueError, match=r"\.ods; save it as \.xlsx"):
        dcjax.read_table(file)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="`tables` extra"):
        read(CSV)


@pytest.mark.slow
def test_importing_dcjax_leaves_the_extra_alone():
    """SciPy itself loads charset-normalizer, through NumPy's f2py, wherever that is installed."""
    extra = {"clevercsv", "openpyxl", "pandas"}
    assert toys.python("-c", f"import sys, dcjax; print(*{extra} & sys.modules.keys())").strip() == ""


@pytest.mark.parametrize("name", ["No.", "#", "runID", "my_case", "Sample number", "mesh id", "Unnamed: 3", "index"])
def test_an_id_like_name_counts_runs_if_its_values_are_whole_and_distinct(name):
    assert counts_runs(name, np.array([7, 2, 40]), alone=True)
    assert counts_runs(name, np.array([7.0, 2.0, 40.0]), alone=False)
    for values in ([1, 1, 2], [1, 2, 3.5], [1, 2, NAN], [1, 2, np.inf], []):
        assert not counts_runs(name, np.array(values), alone=False)


@pytest.mark.parametrize("name", ["StdOrder", "RunOrder", "Run Order", "standard_order", "run.order"])
def test_the_orders_of_a_design_count_runs_though_shuffled(name):
    assert counts_runs(name, np.array([3, 1, 4, 2]), alone=False)
    assert not counts_runs("element order", np.array([3, 1, 4, 2]), alone=False)


def test_any_name_counts_runs_if_it_counts_up_for_long_beside_other_columns():
    assert counts_runs("n", np.arange(8), alone=False)
    assert counts_runs("n", np.arange(1.0, 9), alone=False)
    assert not counts_runs("n", np.arange(8), alone=True)
    for values in (np.arange(1, 4), np.arange(3, 20), np.arange(20)[::-1]):
        assert not counts_runs("Reynolds number", values, alone=False)
