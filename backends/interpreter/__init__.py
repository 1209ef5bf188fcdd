"""A NumPy interpreter for the IR after any pass. It favours clarity over speed."""

from rcgc.backends.interpreter.evaluate import evaluate
from rcgc.backends.interpreter.primitives import Gaussian

__all__ = ["Gaussian", "evaluate"]
