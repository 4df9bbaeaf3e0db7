"""Other stabilising gains for links that have lost one which stability seemed to need."""

from sparsehinf._controllers.structure import Structure
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.modes import obstruction
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

# So many attempts may fail, and as many again for each that succeeds.
_FAILURES = 2
# An attempt ends once stability is this many times further off than its last stage came.
_PATIENCE = 2.0


class Rescues:
    """An attempt costs as much as a hundred fits, and on many plants every one fails."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._left = budget, _FAILURES

    def __call__(self, problem: Problem, links: Structure, K: Array) -> Array | None:
        if not self._left or self._has_a_fixed_mode(problem, links):
            return None
        found = stabilised(problem.least_gamma(links), links.projected(K), self._budget, _PATIENCE)
        self._left += -1 if found is None else _FAILURES
        return found

    def _has_a_fixed_mode(self, problem: Problem, links: Structure) -> bool:
        system, pattern = problem.system, links.pattern | (links.K0 != 0)
        # An idle integrator is no pole of the loop, and a direct term adds paths to the pattern.
        is_plain = not system.own_states and system.Dyu is None
        return is_plain and obstruction(system, pattern, problem.decay, self._budget) is not None
