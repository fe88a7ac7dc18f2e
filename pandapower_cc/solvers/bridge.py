"""Whether pandapower's Julia bridge can work here, found out without starting Julia."""

import inspect
import multiprocessing
import re
import sys
import threading
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

_FIRST_WITHOUT_PKG = (0, 9, 33)
"""From this version on, juliacall lacks the `Pkg` that some of pandapower's bridges import."""


def bridge_installed() -> bool:
    if "juliacall" in sys.modules:
        return sys.modules["juliacall"] is not None
    return find_spec("juliacall") is not None


def bridge_obstacle() -> str | None:
    """Why a call would fail or hang, and the cure."""
    source = _bridge_source()
    if "juliacall" not in source:
        return "before 3.3, pandapower reaches Julia through pyjulia: upgrade pandapower"
    if not bridge_installed():
        return (
            "pandapower's Julia bridge, juliacall, is not installed: install pandapower_cc with "
            "its extra [pandamodels]"
        )
    if re.search(r"from juliacall import .*\bPkg\b", source) and _version() >= _FIRST_WITHOUT_PKG:
        return "this pandapower's bridge needs juliacall 0.9.32 or older: install that"
    if threading.current_thread() is not threading.main_thread():
        return "Julia can hang when a worker thread calls it: use the main thread or processes"
    return None


def reason_not_to_start() -> str | None:
    """Why Julia, though it could work, should start only for a user who asks for it."""
    if multiprocessing.parent_process() is not None:
        return "each worker process would start a Julia, and race the others to install packages"
    owners = _dependants(tuple(sys.path))
    if owners and not _has_pandamodels():
        return f"juliacall is there for {', '.join(owners)}, and its Julia has no PandaModels"
    return None


@cache
def load_own_ipopt() -> None:
    """Julia's IPOPT has the same library name, and CasADi would bind to it if it came first."""
    import casadi

    casadi.has_nlpsol("ipopt")  # loads it, and unlike load_nlpsol says nothing if it is loaded


def _bridge_source() -> str:
    from pandapower.opf import run_pandamodels

    return inspect.getsource(run_pandamodels)


def _version() -> tuple[int, ...]:
    """Of juliacall; empty if it is not installed."""
    try:
        return tuple(map(int, re.findall(r"\d+", metadata.version("juliacall"))[:3]))
    except metadata.PackageNotFoundError:
        return ()


@cache
def _dependants(path: tuple[str, ...]) -> list[str]:
    """The other packages on `path` that cannot be installed without juliacall."""
    return [
        package.name
        for package in metadata.distributions(path=list(path))
        for need in package.requires or ()
        if re.match(r"juliacall\b(?!.*\bextra\b)", need) and package.name != "pandapower"
    ]


def _has_pandamodels() -> bool:
    try:
        from juliapkg.state import STATE  # type: ignore[import-not-found, unused-ignore]

        return "PandaModels" in (Path(STATE["project"]) / "Project.toml").read_text("utf-8")
    except (ImportError, KeyError, OSError):
        return False
