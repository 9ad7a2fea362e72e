"""python -m bench [CASE ...]: each case runs in a process of its own, so that its peak memory is its own."""

import argparse
import json
import resource
import subprocess
import sys

from . import absorbed, arrays, batched, heterogeneity, over_time, peers, pipelines, processes, real_data
from .tools import Line, Skipped

CASES = processes.CASES | real_data.CASES | arrays.CASES | pipelines.CASES | absorbed.CASES | peers.CASES
CASES |= over_time.CASES | heterogeneity.CASES | batched.CASES
ON_REQUEST = ("rows-1e8", "sequence-coverage")


def run_here(name: str) -> None:
    try:
        lines, skipped = list(CASES[name]()), None
    except Skipped as reason:
        lines, skipped = [], str(reason)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(json.dumps([lines, skipped, peak * (1 if sys.platform == "darwin" else 1024)]))


def seconds(value: float | None) -> str:
    return "" if value is None else f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)} (default: all but two long ones)")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    if options.here:
        run_here(*options.cases)
        return 0
    # Asked in a child, so that this process holds no accelerator memory.
    script = "import jax; print(f'JAX {jax.__version__} on {jax.devices()[0].device_kind}')"
    print(subprocess.check_output([sys.executable, "-c", script], text=True))
    print("| Case | jwc | Baseline | Its time | Ratio | Target | Peak memory | Note |\n" + "|---" * 8 + "|", flush=True)
    failed = False
    for name in options.cases or [name for name in CASES if name not in ON_REQUEST]:
        child = subprocess.run([sys.executable, "-m", "bench", "--here", name], stdout=subprocess.PIPE, text=True)
        failed |= bool(child.returncode)
        lines, skipped, peak = ([], "FAILED", 0) if child.returncode else json.loads(child.stdout.splitlines()[-1])
        if skipped:
            print(f"| {name} | | | | | | | {skipped} |", flush=True)
        for line in map(Line._make, lines):
            ratio = line.seconds / line.baseline_seconds if line.baseline_seconds else None
            target = (
                ""
                if line.target is None
                else f"≤ {line.target:g}" + (" MISSED" if ratio and ratio > line.target else "")
            )
            cells = (
                line.name,
                seconds(line.seconds),
                line.baseline,
                seconds(line.baseline_seconds),
                f"{ratio:.3g}" if ratio else "",
            )
            print("| " + " | ".join([*cells, target, f"{peak / 1e9:.2f} GB", line.note]) + " |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
