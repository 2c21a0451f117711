"""Every example runs, and shows what it says it does. test_processes.py runs the one for clusters."""

import re

import numpy as np
import pytest

from tests import toys

pytestmark = pytest.mark.slow
EXAMPLES = toys.ROOT / "examples"


def decimals(output):
    return [[float(number) for number in re.findall(r"-?\d+\.\d+", line)] for line in output.splitlines()]


def numbers(name, folder, *arguments):
    """The decimal numbers on each line of an example's output."""
    return decimals(toys.python(EXAMPLES / name, *arguments, cwd=folder))


def test_the_demo_beats_the_fine_runs_alone(tmp_path):
    (both,), (alone,), *_ = numbers("heat_demo.py", tmp_path)
    assert both < alone / 10
    assert (tmp_path / "heat_demo.png").stat().st_size > 10_000


def test_the_spectrum_example_reads_the_published_layout(tmp_path):
    xs, ys = toys.runs(24, 8)
    tables = {"test_input": toys.QUERY, "test_output": toys.field(toys.QUERY)}
    for f in (0, 1):
        tables |= {f"train_input_fidelity_{f}": xs[f], f"train_output_fidelity_{f}": ys[f]}
    for name, table in tables.items():
        np.savetxt(tmp_path / f"{name}.txt", table.reshape(len(table), -1), newline="\r\n", encoding="utf-8-sig")
    assert numbers("matter_spectrum.py", tmp_path, tmp_path)[-3][0] < 1


@pytest.mark.parametrize("name", ["calibrate_sensors.py", "calibrate_numpyro.py"])
def test_calibration_recovers_the_inputs(tmp_path, name):
    truth, mean, deviation = np.transpose(numbers(name, tmp_path))
    assert (abs(mean - truth) < 3.5 * deviation).all()
    assert (deviation < 0.05 * abs(truth)).all()


def test_a_discrepancy_keeps_the_truth_in_the_posterior(tmp_path):
    truth, mean, deviation = np.transpose(list(filter(None, numbers("calibrate_discrepancy.py", tmp_path))))
    without, with_it = np.split(abs(mean - truth) / deviation, 2)
    assert without.max() > 10
    assert with_it.max() < 2.5
    assert (deviation[3:5] < 0.15).all()  # The prior's is 0.29, so the readings still tell.


def test_the_optimum_holds_on_the_simulator(tmp_path):
    _, (emulated, deviation), (simulated, peak), (searched,) = numbers("optimise_design.py", tmp_path)
    assert abs(emulated - simulated) < 3 * deviation + 1e-3 < 0.02 * simulated  # The figures are rounded.
    assert peak <= 6
    assert simulated > searched


def test_the_next_runs_narrow_the_chance_of_failure(tmp_path):
    (_, first_low, first_high), (probability, low, high) = numbers("failure_probability.py", tmp_path)
    assert first_low < probability < first_high
    assert high - low < (first_high - first_low) / 2


def test_sensitivity_and_propagation(tmp_path):
    left, right, _, (mean, low, high), _ = numbers("sensitivity_and_propagation.py", tmp_path)
    assert left[0] == pytest.approx(right[0], abs=0.03)  # The problem is symmetric.
    assert low < mean < high
    assert mean == pytest.approx(0.5 + 1.1 * 2.5, abs=0.05)  # The heat at the start, and half of what flows in.


def test_suggested_runs_lower_the_error(tmp_path):
    (before,), *_, (after,) = numbers("next_runs.py", tmp_path)
    assert after < before / 2


def test_the_influence_of_a_run_is_what_fitting_again_shows(tmp_path):
    *_, (by_gradient, by_fitting) = numbers("run_influence.py", tmp_path)
    assert abs(by_gradient) > 0.1
    assert by_gradient == pytest.approx(by_fitting, rel=0.05)


def test_gradients_make_six_runs_enough(tmp_path):
    (without, *_), (error, predicted, inside) = numbers("adjoint_gradients.py", tmp_path)
    assert error < without / 10
    assert inside > 85
    assert predicted < 6 * error


def test_an_exported_predictor_runs_without_dcjax(tmp_path):
    inside, outside = numbers("export_predictor.py", tmp_path)
    assert inside == pytest.approx(outside, abs=2e-6)


def test_the_shock_is_sharper_than_a_linear_emulators(tmp_path):
    # The example does not print how wide its intervals are, so one more line saves them.
    script = (EXAMPLES / "moving_shock.py").read_text(encoding="utf-8")
    script += "np.save('intervals.npy', [*dcjax.interval(models['dcjax'], x), truth])"
    (linear, _), (error, covered), _ = decimals(toys.python("-c", script, cwd=tmp_path))
    low, high, truth = np.load(tmp_path / "intervals.npy")
    assert error < linear / 3
    assert covered > 0.9
    assert toys.width(toys.as_normal(low, high), truth) < 3
    assert (tmp_path / "moving_shock.png").stat().st_size > 10_000
