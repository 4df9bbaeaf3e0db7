"""Sparse and structured H∞ feedback for python-control. Every gain is for u = +K y."""

from sparsehinf import controllers, examples, patterns, specs
from sparsehinf._designs.baselines import centralized, convex_structured, evaluate, hinf_norm
from sparsehinf._designs.designs import BoundedGamma, Sparsest, SparsityPromoting, Structured
from sparsehinf._designs.goal import Goal
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.tradeoff import tradeoff
from sparsehinf._errors import InfeasibleError, SynthesisError, SynthesisWarning
from sparsehinf._methods.method import Iterate, Method
from sparsehinf._plants.plant import Plant
from sparsehinf._results.comparison import compare
from sparsehinf._results.history import History
from sparsehinf._results.loading import load, read_controller
from sparsehinf._results.result import Result
from sparsehinf._results.tradeoff_result import TradeoffResult
from sparsehinf._solve.record import Record
from sparsehinf._solve.status import Status
from sparsehinf._version import __version__

__all__ = [
    "BoundedGamma",
    "Goal",
    "History",
    "InfeasibleError",
    "Iterate",
    "Method",
    "Plant",
    "Record",
    "Result",
    "Sparsest",
    "SparsityPromoting",
    "Status",
    "Structured",
    "SynthesisError",
    "SynthesisWarning",
    "Synthesizer",
    "TradeoffResult",
    "__version__",
    "centralized",
    "compare",
    "controllers",
    "convex_structured",
    "evaluate",
    "examples",
    "hinf_norm",
    "load",
    "patterns",
    "read_controller",
    "specs",
    "tradeoff",
]
