"""Sparse and structured H∞ feedback for python-control. Every gain is for u = +K y."""

from sparsehinf import controllers, examples, patterns
from sparsehinf._designs.baselines import centralized, convex_structured, evaluate, hinf_norm
from sparsehinf._designs.comparison import compare
from sparsehinf._designs.designs import BoundedGamma, SparsityPromoting, Structured
from sparsehinf._designs.history import History, Record
from sparsehinf._designs.loading import load
from sparsehinf._designs.result import Result
from sparsehinf._designs.status import Status
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.task import Goal
from sparsehinf._designs.tradeoff import tradeoff
from sparsehinf._designs.tradeoff_result import TradeoffResult
from sparsehinf._errors import InfeasibleError, SynthesisError, SynthesisWarning
from sparsehinf._methods.method import Iterate, Method
from sparsehinf._problem.plant import Plant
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
    "tradeoff",
]
