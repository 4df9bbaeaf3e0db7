"""The fields of a result for a controller that is given."""

import math
import time
from dataclasses import replace

from sparsehinf._controllers.fixed_order import FixedOrder
from sparsehinf._controllers.pid import PidForm, PiForm
from sparsehinf._controllers.wired import BlockController
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.given_controller import refuse_ill_posed
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.gamma_bound import GammaBound
from sparsehinf._solve.delays import DelayCheck
from sparsehinf._solve.evidence import Fields, with_evidence
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.obstacles import highest_lower_bound
from sparsehinf._solve.options import Options
from sparsehinf._solve.posing import for_request, in_units_at, posed, refuse_too_many_states
from sparsehinf._solve.status import Status
from sparsehinf._solve.task import Task
from sparsehinf._solve.uncertainty import widened


def evaluated(request: Request, given: Controller, began: float) -> Fields:
    """Measure a controller in the form that it has."""
    refuse_too_many_states(request.plants[0].nstates, given.order)
    own = replace(request, pattern=given.pattern)
    if isinstance(given, BlockController):
        pattern = given.settings()["pattern"]
        own = request = replace(request, form=given.blocks.form, pattern=pattern)
    elif given.parameters:
        kind = PidForm if "Kd" in given.parameters else PiForm
        own = replace(own, form=kind(tau=given.parameters.get("tau")))
    is_free = given.order and type(given) is Controller
    task = posed(request, FixedOrder.around(given, own.link_rules) if is_free else own.tunable)
    with computing():
        for each in task.plants:
            refuse_ill_posed(given, each._system, task.delay)
        task = in_units_at(task, K := task.gain(given))
        if request.uncertain:
            model = DelayCheck(task, K).finer if task.delay.order else task
            task = for_request(task, widened(model, K, UNLIMITED).request)
        return measured(task, K, began)


def measured(task: Task, K: Array, began: float) -> Fields:
    """Return the fields for one gain. The KKT residual is for minimising γ over the free gains."""
    journal = Journal(task, Options(progress=False))
    record = journal.measured(K, "start")
    check = journal.checked(K) if task.delay.order else None
    status = Status.EVALUATED if (check or record).gamma < math.inf else Status.UNSTABLE
    residual = math.nan
    model = check.finer if check and status == Status.EVALUATED else task
    is_plain = status == Status.EVALUATED and not task.plants[0]._source
    if is_plain and model.assess(K, UNLIMITED).is_stable:
        residual = kkt_residual(model.problem, model.to_scaled(K))
    # A bound on γ that is out of reach is for the result to tell, and no error.
    unbounded = replace(task, request=replace(task.request, gamma=GammaBound()))
    fields = with_evidence(
        check or task,
        record,
        highest_lower_bound(unbounded, UNLIMITED),
        status.advice,
        UNLIMITED,
        with_checks=True,
        status=status,
        kkt_residual=residual,
        history=[record],
        settings={},
    )
    return fields | {"time": time.monotonic() - began}
