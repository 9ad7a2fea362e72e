"""Each command prints its result, and returns whether its fits converged."""

from argparse import Namespace

from .demo import run_demo
from .fitting import compare, fit
from .predicting import predict

__all__ = ["compare", "demo", "fit", "predict"]


def demo(options: Namespace) -> bool:
    return run_demo(options.bootstrap)
