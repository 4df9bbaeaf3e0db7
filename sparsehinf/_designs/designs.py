"""The paper's three problems, and the first of them for any specifications."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._designs.goal import Goal
from sparsehinf._designs.keywords import DesignKeywords, StructureKeywords, spelt_out
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._plants.inputs import as_array, as_count, as_number
from sparsehinf._plants.plant import Plant
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.gamma_bound import GammaBound
from sparsehinf._request.requirements.link_budget import MaxGroups, MaxLinks
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._solve.block_checks import refuse_unfit_blocks


class BoundedGamma(Synthesizer):
    """The sparsest gain for u = +K y whose closed-loop H∞ norm is at most ``gamma``.

    This is Problem 1 of the paper: minimise ‖W∘K‖₁ under the bound. Refinement drops links
    for as long as the bound can be met, and then makes the gains as small as the bound allows.

    Parameters
    ----------
    plant : Plant or list of Plant
    gamma : float or list of float
        The bound, or one for each plant. It holds with no tolerance.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.BoundedGamma(sh.examples.mass_spring(3), gamma=3).solve().links()
    control  measurement  gain
    u[0]     v[0]         -0.5...
    u[1]     v[1]         -0.6...
    u[2]     v[2]         -0.5...
    """

    @spelt_out(Synthesizer)
    def __init__(
        self,
        plant: Plant | Sequence[Plant],
        gamma: float | Sequence[float],
        **keywords: Unpack[DesignKeywords],
    ) -> None:
        super().__init__(plant, **keywords)
        self._bounds, count = None, 1 + len(self._other_plants)
        if isinstance(gamma, list | tuple) or np.size(gamma) > 1:
            bounds = as_array(gamma, "gamma")
            if bounds.shape != (count,):
                raise ValueError(
                    f"gamma has shape {bounds.shape}. Give one bound, or a list of {count}: "
                    "one for each plant."
                )
            self._bounds = np.array([as_number(each, "gamma", positive=True) for each in bounds])
            gamma = self._bounds.max()
        self.gamma = as_number(gamma, "gamma", positive=True)

    def goal(self) -> Goal:
        """Minimise ‖W∘K‖₁ under the bound."""
        return Goal(sparsity_weight=1, gamma_bound=self.gamma)

    def refinement_bound(self, gamma: float) -> float:
        """Use all of the bound."""
        return self.gamma

    def _request(self) -> Request:
        request = super()._request()
        return replace(request, gamma=replace(request.gamma, each=self._bounds))


class SparsityPromoting(Synthesizer):
    """A gain for u = +K y that trades the H∞ norm against sparsity.

    This is Problem 2 of the paper: minimise γ + ``lam``·‖W∘K‖₁. Refinement then drops links
    for as long as γ need not rise, and ends with the structured polish that the paper
    proposes. So the refined gain has no more links than the ℓ1 solution that it starts from,
    and a γ that is at most 0.01% higher, and usually lower.

    Parameters
    ----------
    plant : Plant or list of Plant
    lam : float
        The weight λ of sparsity. `tradeoff` finds a useful range.
    objective : specification or list of them, optional
        What to minimise in place of γ, from `sparsehinf.specs`. Of a list, the worst is minimised.
        Each one's value is divided by its limit, if it has one.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.examples.mass_spring(3)
    >>> for lam in (0.01, 10):
    ...     result = sh.SparsityPromoting(plant, lam).solve()
    ...     print(f"{result.nnz} links, gamma {result.gamma:.1f}")
    6 links, gamma 2.0
    2 links, gamma 4.9
    """

    @spelt_out(Synthesizer)
    def __init__(
        self,
        plant: Plant | Sequence[Plant],
        lam: float,
        *,
        objective: Spec | Sequence[Spec] | None = None,
        **keywords: Unpack[DesignKeywords],
    ) -> None:
        super().__init__(plant, **keywords)
        self.lam = as_number(lam, "lam")
        self._objectives = self._checked(objective, "objective")

    def goal(self) -> Goal:
        """Minimise γ + λ‖W∘K‖₁."""
        return Goal(gamma_weight=1, sparsity_weight=self.lam)

    def _request(self) -> Request:
        return replace(super()._request(), objectives=self._objectives)


class Structured(Synthesizer):
    """The gain for u = +K y with the least H∞ norm among those that keep to a pattern.

    This is Problem 3 of the paper. With measurements and no pattern, it is static output
    feedback.

    Parameters
    ----------
    plant : Plant or list of Plant
    pattern : array_like, optional
        True or 1 marks a free gain. By default all are free.
    objective : specification or list of them, optional
        What to minimise in place of γ, from `sparsehinf.specs`. Of a list, the worst is minimised.
        Each one's value is divided by its limit, if it has one.
    groups : {"rows", "columns"} or array_like of int, optional
        The gains that count as one for `max_groups`, and are lost together under
        ``failures="groups"``.
    max_links, max_groups : int, optional
        A budget. The design chooses which links of the pattern to use, or which `groups`: with
        ``groups="columns"``, so many sensors.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant, pattern = sh.examples.overlapping(), sh.examples.overlapping_pattern()
    >>> round(sh.Structured(plant, pattern, max_gain=300).solve().gamma, 3)
    0.051
    >>> sh.Structured(sh.examples.mass_spring(3), max_links=3).solve().nnz
    3
    """

    @spelt_out(Synthesizer)
    def __init__(
        self,
        plant: Plant | Sequence[Plant],
        pattern: ArrayLike | None = None,
        *,
        objective: Spec | Sequence[Spec] | None = None,
        max_links: int | None = None,
        max_groups: int | None = None,
        **keywords: Unpack[StructureKeywords],
    ) -> None:
        super().__init__(plant, pattern=pattern, **keywords)
        self._objectives = self._checked(objective, "objective")
        self._budget = _as_budget(max_links, max_groups, self.groups is not None)
        if self._budget:
            refuse_unfit_blocks(replace(self._arguments(), sparsity_weight=1.0))

    def goal(self) -> Goal:
        """Minimise γ."""
        return Goal(gamma_weight=1)

    def _request(self) -> Request:
        request = replace(super()._request(), weights=None, objectives=self._objectives)
        return replace(request, others=self._budget)


def _as_budget(links: int | None, groups: int | None, has_groups: bool) -> tuple[MaxLinks, ...]:
    if links is not None and (has_groups or groups is not None):
        raise ValueError(
            "With groups, a design counts those and not its links. Give max_groups with groups, or "
            "max_links without."
        )
    if groups is not None and not has_groups:
        raise ValueError(
            'max_groups needs groups=, such as "rows" for actuators or "columns" for sensors. To '
            "count single links, give max_links."
        )
    given = (MaxLinks, links), (MaxGroups, groups)
    return tuple(kind(as_count(most, kind.name)) for kind, most in given if most is not None)


class Sparsest(Synthesizer):
    """The controller for u = +K y with the fewest links that meets some specifications.

    It is `BoundedGamma` with the worst of the limits in the place of γ, which is left free.
    Without any limit, it seeks the fewest links that stabilise.

    Parameters
    ----------
    plant : Plant or list of Plant
    **keywords
        As for `Synthesizer`. The specifications are ``subject_to``.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.examples.mass_spring(3)
    >>> sh.Sparsest(plant, subject_to=sh.specs.poles(damping=0.03)).solve().nnz
    1
    """

    @spelt_out(Synthesizer)
    def __init__(self, plant: Plant | Sequence[Plant], **keywords: Unpack[DesignKeywords]) -> None:
        super().__init__(plant, **keywords)

    def goal(self) -> Goal:
        """Minimise ‖W∘K‖₁. The bound is on the highest ratio of a value to its limit."""
        return Goal(sparsity_weight=1, gamma_bound=1)

    def refinement_bound(self, gamma: float) -> float:
        """Use all of every limit."""
        return 1.0

    def _request(self) -> Request:
        return replace(super()._request(), gamma=GammaBound())
