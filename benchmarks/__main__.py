"""Run the benchmarks on whatever device JAX finds, and report them as tables and as JSON."""

import argparse
import dataclasses
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
from pathlib import Path

import jax

PREFIX = "bench_"
PACKAGES = ["jaxrotor", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy", "numba"]


def processor():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def environment():
    installed = {
        package.name.lower(): package.version for package in importlib.metadata.distributions()
    }
    return {
        "hardware": {
            "processor": processor(),
            "cores": os.cpu_count(),
            "devices": [device.device_kind for device in jax.devices()],
        },
        "versions": {"python": platform.python_version()}
        | {name: installed[name] for name in PACKAGES if name in installed},
    }


def main():
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [
        module.name.removeprefix(PREFIX) for module in modules if module.name.startswith(PREFIX)
    ]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(names)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    parser.add_argument("--out", type=Path, default=Path("benchmarks.json"), help="the JSON file")
    parser.add_argument("--json", action="store_true", help="print the JSON instead of tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")

    report = {"format": "jaxrotor benchmarks", "version": 1, **environment()}
    report |= {"quick": arguments.quick, "benchmarks": {}}
    if not arguments.json:
        print(report["hardware"], report["versions"], "", sep="\n")
    for name in arguments.names or names:
        tables = importlib.import_module(f"benchmarks.{PREFIX}{name}").run(arguments.quick)
        report["benchmarks"][name] = [dataclasses.asdict(table) for table in tables]
        text = json.dumps(report, indent=2, default=float, ensure_ascii=False)
        arguments.out.write_text(text + "\n", encoding="utf-8")
        if not arguments.json:
            print(*tables, sep="\n", flush=True)
    print(text if arguments.json else f"Written as JSON to {arguments.out}")


if __name__ == "__main__":
    main()
