"""`report`: one HTML page for a reader who did not run the study."""

import os
from importlib.resources import files

import jinja2
from pandapower import __version__ as pandapower_version
from pandapower import pandapowerNet

from pandapower_cc.formats.decoding import as_path
from pandapower_cc.formats.files import REPORT_SUFFIXES, check_target, replacing
from pandapower_cc.results.solved import current_summary
from pandapower_cc.results.stored import stored_risk
from pandapower_cc.study.validation import Validation, require_validation
from pandapower_cc.version import __version__
from pandapower_cc.views.report import content
from pandapower_cc.views.report.pictures import pictures
from pandapower_cc.views.report.verdict import judged, verdict


def report(
    net: pandapowerNet,
    path: str | os.PathLike[str] | None = None,
    *,
    validation: Validation | None = None,
    title: str | None = None,
) -> str:
    """A self-contained page on a solved net: verdict, cost, risks, dispatch and assumptions.

    It has pictures if matplotlib is installed.

    Parameters
    ----------
    net : pandapowerNet
    path : str or os.PathLike, optional
        An .html file to write.
    validation : Validation, optional
        The result of `validate` on this net. With it, limits are ranked by their sampled risk.
    title : str, optional
        By default, the net's name.

    Returns
    -------
    str
        The HTML.

    Raises
    ------
    InputError
        If `runcc_opf` has not solved the net, or the net or its dispatch has changed since.
    """
    summary = current_summary(net)
    if validation is not None:
        require_validation(validation)
    if path is not None:
        check_target(as_path(path), REPORT_SUFFIXES)
    sampled = validation and judged(net, summary, validation)
    page = _template().render(
        title=title or content.name(net),
        summary=summary,
        verdict=verdict(net, summary, validation),
        risk=content.riskiest(net, sampled),
        limit_count=len(stored_risk(net)),
        dispatch=content.dispatch(net),
        positions=content.positions(net),
        validation=validation,
        checked=validation and content.checked(net, sampled),
        assumptions=content.assumptions(net, summary),
        pictures=pictures(net, validation),
        versions=f"pandapower_cc {__version__} and pandapower {pandapower_version}",
    )
    if path is not None:
        with replacing(as_path(path)) as draft:
            draft.write_text(page, "utf-8", errors="replace")
    return page


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": content.number, "percent": content.percent}
    return environment.from_string((files(__name__) / "page.html").read_text("utf-8"))
