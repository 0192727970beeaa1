"""Report a saved chain's exponent, defects, soft modes and predicted soliton transport."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import Chain, defects, load, modes, predict_transport, save_coordinates, zero_mode
from . import options, reports

_CHIRALITIES = {"+1": 1, "-1": -1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("chain", type=Path, help="a chain file, from `jaxrotor design` or jaxrotor.save")
    add("--modes", type=int, default=5, metavar="K", help="lowest modes to list (default: 5)")
    add("--min-depth", type=float, default=1.0, help="depth of the least defect (default: 1)")
    add("--coordinates", type=Path, metavar="CSV", help="also write the pivots and tips here")
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.modes < 1:
        raise ValueError(f"--modes must be at least 1, got {arguments.modes}")
    options.require_distinct(chain=arguments.chain, table=arguments.coordinates)
    chain = load(arguments.chain)
    if len(chain.states) < 2:
        raise ValueError(f"{arguments.chain} has one rotor, and so no spring to analyze")
    logs = np.asarray(zero_mode(chain).log_amplitude)
    report = {
        **reports.geometry_of(chain.system),
        "rotors": len(logs),
        "exponent": float(logs[-1]) / (len(logs) - 1),
        "zero_mode_peak": int(logs.argmax()),
        "modes": _soft_modes(chain, min(arguments.modes, len(logs) - 1)),
        "defects": _defects(chain, arguments.min_depth),
    }
    if arguments.coordinates:
        save_coordinates(arguments.coordinates, chain)
    if arguments.json:
        reports.print_json("analyze", report)
    else:
        print(f"{len(logs):,} rotors; {reports.geometry_line(chain.system)}")
        _print_summary(report, arguments.min_depth)


def _soft_modes(chain: Chain, count: int) -> list[dict[str, Any]]:
    lowest = modes(chain, count)
    peaks = np.abs(lowest.displacements).argmax(axis=1)
    columns = (lowest.frequencies.tolist(), peaks.tolist(), lowest.ipr.tolist())
    names = ("frequency", "peak", "ipr")
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _defects(chain: Chain, min_depth: float) -> list[dict[str, Any]]:
    predictions = {
        name: predict_transport(chain, chirality=chirality, min_depth=min_depth)
        for name, chirality in _CHIRALITIES.items()
    }
    return [
        {
            **{name: getattr(defect, name) for name in ("start", "valley", "peak", "depth")},
            "transport": {name: str(kinds[i]) for name, kinds in predictions.items()},
            "marginal": {name: kinds[i].marginal for name, kinds in predictions.items()},
        }
        for i, defect in enumerate(defects(chain, min_depth=min_depth))
    ]


def _print_summary(report: dict[str, Any], min_depth: float) -> None:
    print(f"Exponent {report['exponent']:.6f} per rotor")
    print(f"The zero mode is largest at rotor {report['zero_mode_peak']}")
    print("\nSoft modes")
    rows = [(f"{m['frequency']:.6g}", m["peak"], f"{m['ipr']:.3f}") for m in report["modes"]]
    reports.print_table([("frequency", "largest at rotor", "IPR"), *rows])
    if not report["defects"]:
        print(f"\nNo defect is {min_depth:g} deep")
        return

    def row(defect: dict[str, Any]) -> tuple[object, ...]:
        kinds = [
            defect["transport"][name] + (" (marginal)" if defect["marginal"][name] else "")
            for name in _CHIRALITIES
        ]
        return defect["valley"], defect["peak"], f"{defect['depth']:.3f}", *kinds

    print("\nDefects, and how the outgoing soliton is predicted to cross them")
    header = ("valley", "peak", "depth", *(f"chirality {name}" for name in _CHIRALITIES))
    reports.print_table([header, *map(row, report["defects"])])
