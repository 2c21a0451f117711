"""Patterns give files in the order of their numbers, or say that it is in doubt."""

import pytest

from dcjax._adapters.file_order import paths_of


def matched(folder, names):
    for name in names.split():
        (folder / f"{name}.vtu").touch()
    return " ".join(path.removeprefix(f"{folder}/").removesuffix(".vtu") for path in paths_of(folder / "*.vtu"))


@pytest.mark.parametrize(
    "names",
    [
        "aoa_-10 aoa_-5 aoa_0.05 aoa_0.1 aoa_0.15 aoa_2",
        "aoa-10 aoa-5 aoa0 aoa+2 aoa5",
        "-2 -1.5 0 3",
        "a_0 a_.25 a_.5 a_1",
        "Re5e4 Re1e5 Re2.5E+05 Re1e6",
        "nu=1e-06 nu=5e-05 nu=0.001",
        "run-1 run-2 run-10",
        "run-100 run-250",
        "wing-1 wing-2 wing-10",
        "job-4711 job-4712 job-4720",
        "aoa--10 aoa--5 aoa-0 aoa-5",
        "m0.25_1 m0.3_1",
        "run.1 run.2 run.10",
        "m0.50_a-4 m0.50_a2 m0.75_a-4",
        "v1.2.9 v1.2.10 v1.10.1",
        "2024-01-09 2024-01-15 2024-02-01",
        "run_2_9 run_2_10",
    ],
)
def test_numbers_come_in_their_order(names, tmp_path):
    assert matched(tmp_path, names) == names


@pytest.mark.parametrize(
    "names",
    [
        "case1.1 case1.2 case1.10",
        "run01 run1",
        "a0p1 a0p05 a0p15",
        "aoa-5 aoa-10",
        "base run_2_9 run_2_10",
        "aoa_0 aoa_5 aoa_m5 aoa_m10",
        "v0_3 v0_25",
        "x.3 x.25",
        "Re1k Re500",
    ],
)
def test_an_ambiguous_order_gets_a_warning(names, tmp_path):
    with pytest.warns(UserWarning, match="order .* is ambiguous"):
        assert matched(tmp_path, names) == names


def test_a_list_keeps_its_order():
    for names in (["a_0.05.vtu", "a_0.1.vtu", "a_0.15.vtu"], ["run3.vtu", "run1.vtu"]):
        assert paths_of(names) == names
    with pytest.warns(UserWarning, match="a_-1.vtu before a_-2.vtu"):
        assert paths_of(names := ["a_-1.vtu", "a_-2.vtu", "a_0.vtu"]) == names
