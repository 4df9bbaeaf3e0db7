"""What a design minimises."""

import math
from dataclasses import dataclass

from sparsehinf._plants.inputs import as_number


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Minimise ``gamma_weight``·γ + ``sparsity_weight``·‖W∘K‖₁ subject to γ ≤ ``gamma_bound``.

    `Synthesizer.goal` returns one. With groups, the ℓ1 norm is the sum of the groups' 2-norms.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.Goal(sparsity_weight=1, gamma_bound=5)
    Goal(gamma_weight=0.0, sparsity_weight=1.0, gamma_bound=5.0)
    """

    gamma_weight: float = 0.0
    sparsity_weight: float = 0.0
    gamma_bound: float = math.inf

    def __post_init__(self) -> None:
        for name in ("gamma_weight", "sparsity_weight"):
            vars(self)[name] = as_number(getattr(self, name), name)
        if self.gamma_bound != math.inf:
            vars(self)["gamma_bound"] = as_number(self.gamma_bound, "gamma_bound", positive=True)
        if not self.gamma_weight and (not self.sparsity_weight or self.gamma_bound == math.inf):
            raise ValueError(
                "This goal leaves gamma free to grow. Give a gamma_weight, or both a "
                "sparsity_weight and a gamma_bound."
            )
