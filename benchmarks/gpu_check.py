"""Check a GPU against the CPU's kernels, and time both: python -m benchmarks.gpu_check --device cuda

It runs the tests that need the device. Then each of two studies and a training runs on both, from nothing.
"""

import argparse
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

import dse
from dse.compute.devices import usable_cores
from dse.nn import ADC
from dse.report.files import to_json
from dse.statistics.store import SumStore

Record = dict[str, Any]
_ROOT = Path(__file__).parents[1]
# Another rounding changes a few decisions. Where it changes a choice of the importance sampling, a sum moves by more.
_MOST_MEDIAN_DIFFERENCE = 1e-3
_MOST_PARAMETER_DIFFERENCE = 0.02


class Workload(NamedTuple):
    flat: dse.Scenario
    ofdm: dse.Scenario
    training_steps: int


class Timed(NamedTuple):
    result: Any
    seconds: float


def _workload(*, small: bool) -> Workload:
    space = {"q": "3..4", "k": "4..5", "antennas": [64], "fft_bits": [6], "group": [6], "fft_word": "7..8"}
    flat = dse.load_scenario("nlos_qpsk", users=16)
    ofdm = dse.load_scenario("fr2_nlos", users=2, receiver="ports", precision_db=0.2, trials=20, space=space)
    if not small:
        return Workload(flat, ofdm, training_steps=200)
    few: Record = {"antennas": 8, "users": 2, "precision_db": 1, "unreachable_db": 10, "trials": 3}
    few_widths = {"q": [4], "k": [4, 5], "antennas": [8]}
    few_bins = {"fft_size": 16, "subcarriers": 12, "spacing_hz": 240e3}
    flat = flat.replace(**few, space=few_widths)
    little_fading = {"model": "mmmagic_umi_los", "array_rows": 2}  # eight antennas would need many drops otherwise
    ofdm = ofdm.replace(**few, space=few_widths | {"fft_word": [8]}, ofdm=few_bins, channel=little_fading)
    return Workload(flat, ofdm, training_steps=5)


def _timed(work: Callable[[], Any]) -> Timed:
    began = time.perf_counter()
    result = work()
    return Timed(result, time.perf_counter() - began)


def _times(on_cpu: Timed, on_device: Timed) -> Record:
    return {
        "cpu_seconds": on_cpu.seconds,
        "device_seconds": on_device.seconds,
        "speed_up": on_cpu.seconds / on_device.seconds,
    }


def _sums(run: dse.Run) -> dict[Any, int]:
    (users,) = run.scenario.users
    counts = SumStore(run.path / "counts.sqlite", "main", users).load()
    return {(count.point, count.blocks): int(count.sums.sum()) for count in counts}


def agreement(on_cpu: dse.Run, on_device: dse.Run) -> Record:
    """Compare the sums and the losses that both have. Two searches need not try the same designs."""
    expected = _sums(on_cpu)
    counted = _sums(on_device)
    shared = expected.keys() & counted.keys()
    differences = [abs(counted[key] - expected[key]) / max(expected[key], 1) for key in shared]
    median = statistics.median(differences) if differences else float("inf")

    measured = {row.design: row for row in on_cpu.rows if row.status == "ok"}
    pairs = [(measured[row.design], row) for row in on_device.rows if row.status == "ok" and row.design in measured]
    gaps_db = [abs(one.loss_db - other.loss_db) for one, other in pairs]
    losses_agree = all(gap_db <= one.loss_ci_db for gap_db, (one, _) in zip(gaps_db, pairs, strict=True))
    return {
        "passed": bool(pairs) and losses_agree and median <= _MOST_MEDIAN_DIFFERENCE,
        "sums": len(shared),
        "identical_sums": differences.count(0),
        "median_relative_difference": median,
        "largest_relative_difference": max(differences, default=None),
        "losses": len(pairs),
        "largest_loss_difference_db": max(gaps_db, default=None),
    }


def _study(scenario: dse.Scenario, device: dse.Compute, folder: Path, receiver: dse.Receiver | None = None) -> Record:
    study = partial(dse.run_study, scenario, receiver=receiver, validate=False, progress=False)
    on_cpu = _timed(partial(study, out=folder / "cpu"))
    on_device = _timed(partial(study, out=folder / "device", compute=device))
    return agreement(on_cpu.result, on_device.result) | _times(on_cpu, on_device)


def _with_loading(loading: torch.Tensor) -> dse.Receiver:
    return dse.Receiver("loading", adc=lambda q: ADC(q, loading=loading))


def _training(scenario: dse.Scenario, steps: int, device: dse.Compute, folder: Path) -> Record:
    """Learn a factor on the ADCs' step on both, and then compare the counts of the device's result."""

    def train(name: str, compute: dse.Compute | None) -> float:
        loading = torch.nn.Parameter(torch.tensor(1.5))
        designs = [(3, 5, scenario.antennas)]
        receiver = _with_loading(loading)
        dse.train_receiver(
            scenario, receiver, steps=steps, designs=designs, out=folder / name, compute=compute, progress=False
        )
        return loading.item()

    on_cpu = _timed(partial(train, "training on the cpu", None))
    on_device = _timed(partial(train, "training on the device", device))
    one_design = scenario.replace(space={"q": [3], "k": [5], "antennas": [scenario.antennas]})
    record = _study(one_design, device, folder, _with_loading(torch.tensor(on_device.result)))
    record["passed"] &= abs(on_device.result - on_cpu.result) <= _MOST_PARAMETER_DIFFERENCE
    return record | _times(on_cpu, on_device) | {"cpu_parameter": on_cpu.result, "device_parameter": on_device.result}


def _tests(device: str) -> Record:
    command = [sys.executable, "-m", "pytest", "-q", "tests/test_on_a_device.py", "--device", device]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True, check=False)
    return {"passed": done.returncode == 0, "output": done.stdout + done.stderr}


def _machine(device: torch.device) -> Record:
    return {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
        "cpu": f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {usable_cores()} cores",
        "torch": torch.__version__,
        "dse": dse.__version__,
    }


def _warm_up(device: dse.Compute, folder: Path) -> Record:
    """Compile the kernels and start the device, so that neither is timed."""
    small = _workload(small=True)
    checks = [_study(scenario, device, folder / scenario.name) for scenario in (small.flat, small.ofdm)]
    return {"passed": all(check["passed"] for check in checks)}


def check(device_name: str, out: Path, *, small: bool) -> bool:
    """Write the file anew after each part, so that a crash loses nothing. Return whether all passed."""
    device = dse.Compute(device=device_name, backend="torch")
    report: Record = {"passed": False, "small": small, "machine": _machine(device.checked_device())}
    workload = _workload(small=small)
    parts: dict[str, Callable[[Path], Record]] = {
        "tests": lambda _: _tests(device_name),
        "warm_up": partial(_warm_up, device),
        "flat_study": partial(_study, workload.flat, device),
        "ofdm_study": partial(_study, workload.ofdm, device),
        "training": partial(_training, workload.flat, workload.training_steps, device),
    }
    if small:
        del parts["warm_up"]
    out.write_text(to_json(report), encoding="utf-8")
    for name, part in parts.items():
        with tempfile.TemporaryDirectory() as folder:
            try:
                record, seconds = _timed(partial(part, Path(folder)))
            except Exception as error:  # the other parts may still tell where the fault is
                record = {"passed": False, "error": repr(error)}
                seconds = 0.0
        report[name] = record
        print(f"{name}: {'passed' if record['passed'] else 'FAILED'} in {seconds:.0f} s", flush=True)
        out.write_text(to_json(report), encoding="utf-8")
    report["passed"] = all(report[name]["passed"] for name in parts)
    out.write_text(to_json(report), encoding="utf-8")
    return bool(report["passed"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu runs the same code without a GPU")
    parser.add_argument("--out", type=Path, default=Path("gpu-check.json"))
    parser.add_argument("--small", action="store_true", help="tiny arrays, whose times mean nothing")
    arguments = parser.parse_args()
    try:
        passed = check(arguments.device, arguments.out, small=arguments.small)
    except (dse.InputError, OSError) as error:
        parser.error(str(error))
    print(f"The report is in {arguments.out}")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
