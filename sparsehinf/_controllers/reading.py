"""Forms of controller, from a result's settings or from their text."""

from collections.abc import Callable, Mapping
from typing import Any

import control

from sparsehinf._controllers.filters import LeadLag, Lowpass, Notch, Tf
from sparsehinf._controllers.fixed_order import fixed_order_form
from sparsehinf._controllers.form import ControllerForm, as_block
from sparsehinf._controllers.gains import BlockMatrix, Gain, Parameter
from sparsehinf._controllers.pid import PidForm, PiForm
from sparsehinf._plants.expressions import evaluated

_KINDS: dict[str, Callable[..., ControllerForm]] = {
    **{k.kind: k for k in (Gain, PiForm, PidForm, Parameter, Tf, Notch, LeadLag, Lowpass)},
    "block": BlockMatrix,
    "fixed_order": fixed_order_form,
}
_ARGUMENTS = ("tied", "fixed", "lower", "upper", "tau", "order", "owners")


def form_in(settings: Mapping[str, Any]) -> ControllerForm:
    """Undo `ControllerForm.settings`."""
    if (text := settings.get("controller") or "gain") not in _KINDS:
        return parsed_form(text)
    given = {name: settings[name] for name in _ARGUMENTS if settings.get(name) is not None}
    return _KINDS[text](**given)


def parsed_form(text: str) -> ControllerForm:
    known = {**_KINDS, "control.tf": _system(control.tf), "control.ss": _system(control.ss)}
    bare = text.replace("controllers.", "")
    return as_block(evaluated(bare, known, "controller", '"pid() * notch()"'))


def _system(constructor: Callable[..., Any]) -> Callable[..., ControllerForm]:
    return lambda *arguments: as_block(constructor(*arguments))
