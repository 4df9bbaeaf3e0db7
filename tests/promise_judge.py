"""Run one random case, and judge what comes back against the promises."""

import math
import time
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from slycot_judge import EPS, certificate_faults, close, decay, norm_faults, settled_norm
from wide_cases import WideCase, wide_faults

import sparsehinf as sh

GRACE_SECONDS = 1.0


@dataclass
class Verdict:
    outcome: str = "result"  # or the name of the exception
    detail: str = ""  # the status, or the exception's message
    seconds: float = 0.0
    certificate: str = ""  # "tight" (within 0.1%), "loose" or "none"
    faults: list[str] = field(default_factory=list)


def judge(case, time_limit, *, repeat=False):
    """Solve the case. With ``repeat``, solve it twice and demand the same gain."""
    verdict, result = Verdict(), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        try:
            result = case.solve(time_limit=time_limit)
        except Exception as error:
            verdict.outcome, verdict.detail = type(error).__name__, str(error)
            verdict.faults += _error_faults(case, error)
        verdict.seconds = time.perf_counter() - began
        if repeat and result is not None and verdict.seconds < time_limit / 4:
            again = case.solve(time_limit=time_limit)
            if again.status != "time_limit" and not np.array_equal(again.K, result.K):
                verdict.faults.append("the same call gave another gain")
    leaked = {
        f"leaked {w.category.__name__} from {Path(w.filename).name}:{w.lineno}: {w.message}"
        for w in caught
        if w.category is not sh.SynthesisWarning or "is withdrawn" in str(w.message)
    }
    verdict.faults += sorted(leaked)
    if verdict.seconds > time_limit + GRACE_SECONDS:
        verdict.faults.append(f"took {verdict.seconds:.1f} s with a limit of {time_limit:g} s")
    if result is not None:
        verdict.detail, verdict.certificate = str(result.status), _certificate(result)
        is_wide = isinstance(case, WideCase)
        verdict.faults += wide_faults(case, result) if is_wide else result_faults(case, result)
        warned = any(w.category is sh.SynthesisWarning for w in caught)
        if result.status != "converged" and not warned:
            verdict.faults.append(f"ended as {result.status} without a warning")
        allowed = 1.26 * max(result.gamma, np.max(case.request.get("gamma", 0)))
        if not (result.worst_gamma <= allowed or "gain_tolerance" in case.request or warned):
            verdict.faults.append("a fragile gain came without a warning")
    return verdict


def _certificate(result):
    if result.P is None:
        return "none"
    return "tight" if result.certified_gamma <= 1.001 * (1 + 1e-12) * result.gamma else "loose"


def _error_faults(case, error):
    """Every case is valid input, so even a ValueError or TypeError is a fault."""
    if not isinstance(error, sh.SynthesisError):
        frame = traceback.extract_tb(error.__traceback__)[-1]
        yield f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {error}"
    elif isinstance(case, WideCase):
        return
    elif isinstance(error, sh.InfeasibleError) and _witness_meets_request(case):
        yield f"InfeasibleError on a feasible request: {error}"
    elif error.best is not None:
        yield from (f"error.best: {fault}" for fault in norm_faults(case.model, error.best))


def _witness_meets_request(case):
    if case.built != "open":
        return case.built == "feasible"
    gamma, error = settled_norm(case.model, case.witness)
    return not any(request_faults(case, case.witness, gamma + error))


def request_faults(case, K, gamma):
    """Yield each way in which the gain K, of norm gamma, misses the request."""
    request = case.request
    if gamma > request.get("gamma", math.inf):
        yield f"gamma = {gamma!r} exceeds the bound {request['gamma']!r}"
    if "pattern" in request and K[~request["pattern"]].any():
        yield "K is not zero outside the pattern"
    if (np.abs(K) > request.get("max_gain", math.inf)).any():
        yield "K exceeds max_gain"
    rate = decay(close(case.model, K).A, float(case.model.dt))
    if "decay_rate" in request and rate < request["decay_rate"] * (1 - 100 * EPS):
        yield f"the decay rate is {rate:.12g}, below {request['decay_rate']:.12g}"


def result_faults(case, result):
    faults = [
        *norm_faults(case.model, result),
        *request_faults(case, result.K, result.gamma),
        *certificate_faults(case.model, result),
        *_lower_bound_faults(case, result),
    ]
    if result.nnz != np.count_nonzero(result.K):
        faults.append("nnz is not the number of nonzeros")
    if result.P is None and "certif" not in result.message:
        faults.append("the message does not say that there is no certificate")
    if case.built == "infeasible":
        faults.append("a result for a request that was built to be infeasible")
    return faults


def _lower_bound_faults(case, result):
    rivals = {"the result": result.gamma}
    if case.witness is not None:
        rivals["the witness"] = sum(settled_norm(case.model, case.witness)) * (1 + 1e-8)
    for name, gamma in rivals.items():
        if not 0 <= result.lower_bound <= gamma:
            yield f"lower_bound is {result.lower_bound:.10g}, but {name} reaches {gamma:.10g}"
