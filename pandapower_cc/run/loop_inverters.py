"""Inside pandapower's loops, which step the controllers themselves and solve after each step."""

from pandapower import pandapowerNet
from pandapower.control.controller.DERController import DERController

from pandapower_cc.net.controllers import acting


def rest_inverters(net: pandapowerNet) -> None:
    """Takes the steps of each `DERController` at once, as the loop would one by one.

    The run does not depend on their Q, so the loop would solve the same OPF twenty times.
    """
    for controller in acting(net)["object"]:
        if type(controller) is DERController and _has_voltages(net, controller):
            damping = controller.damping_coef
            controller.damping_coef = 1
            try:
                if not controller.is_converged(net):
                    controller.control_step(net)
            finally:
                controller.damping_coef = damping


def _has_voltages(net: pandapowerNet, controller: DERController) -> bool:
    return bool(net.res_bus["vm_pu"].reindex(controller.bus).notna().all())
