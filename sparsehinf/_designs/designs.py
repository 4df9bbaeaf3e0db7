"""The paper's three problems."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from sparsehinf._designs.keywords import DesignKeywords, LimitKeywords, spelt_out
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.task import Goal
from sparsehinf._problem.inputs import as_number
from sparsehinf._problem.plant import Plant


class BoundedGamma(Synthesizer):
    """The sparsest gain for u = +K y whose closed-loop H∞ norm is at most ``gamma``.

    This is Problem 1 of the paper: minimise ‖W∘K‖₁ under the bound. Refinement drops links
    for as long as the bound can be met, and spends any γ that is left on smaller gains.

    Parameters
    ----------
    plant : Plant
    gamma : float
        The bound. It holds with no tolerance.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> result = sh.BoundedGamma(sh.examples.mass_spring(3), gamma=5).solve()
    >>> result.gamma <= 5, result.nnz <= 3
    (True, True)
    """

    @spelt_out(Synthesizer)
    def __init__(self, plant: Plant, gamma: float, **keywords: Unpack[DesignKeywords]) -> None:
        super().__init__(plant, **keywords)
        self.gamma = as_number(gamma, "gamma", positive=True)

    def goal(self) -> Goal:
        """Minimise ‖W∘K‖₁ under the bound."""
        return Goal(sparsity_weight=1, gamma_bound=self.gamma)

    def refinement_bound(self, gamma: float) -> float:
        """Use all of the bound."""
        return self.gamma


class SparsityPromoting(Synthesizer):
    """A gain for u = +K y that trades the H∞ norm against sparsity.

    This is Problem 2 of the paper: minimise γ + ``lam``·‖W∘K‖₁. Refinement then drops links
    for as long as γ need not rise, and ends with the structured polish that the paper
    proposes. So the refined gain has no more links than the ℓ1 solution that it starts from,
    and a γ that is at most 0.01% higher, and usually lower.

    Parameters
    ----------
    plant : Plant
    lam : float
        The weight λ of sparsity. `tradeoff` finds a useful range.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.examples.mass_spring(3)
    >>> cheap, dear = (sh.SparsityPromoting(plant, lam).solve() for lam in (0.01, 10))
    >>> cheap.gamma < dear.gamma, cheap.nnz > dear.nnz
    (True, True)
    """

    @spelt_out(Synthesizer)
    def __init__(self, plant: Plant, lam: float, **keywords: Unpack[DesignKeywords]) -> None:
        super().__init__(plant, **keywords)
        self.lam = as_number(lam, "lam")

    def goal(self) -> Goal:
        """Minimise γ + λ‖W∘K‖₁."""
        return Goal(gamma_weight=1, sparsity_weight=self.lam)


class Structured(Synthesizer):
    """The gain for u = +K y with the least H∞ norm among those that keep to a pattern.

    This is Problem 3 of the paper. With measurements and no pattern, it is static output
    feedback.

    Parameters
    ----------
    plant : Plant
    pattern : array_like, optional
        True or 1 marks a free gain. By default all are free.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant, pattern = sh.examples.overlapping(), sh.examples.overlapping_pattern()
    >>> sh.Structured(plant, pattern, max_gain=300).solve().gamma < 0.06
    True
    """

    @spelt_out(Synthesizer)
    def __init__(
        self, plant: Plant, pattern: ArrayLike | None = None, **keywords: Unpack[LimitKeywords]
    ) -> None:
        super().__init__(plant, pattern=pattern, **keywords)

    def goal(self) -> Goal:
        """Minimise γ."""
        return Goal(gamma_weight=1)

    def _sparsity_settings(self, goal: Goal) -> dict[str, Any]:
        return {}
