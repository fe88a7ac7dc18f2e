"""`report`: one HTML page for a reader who did not run the study."""

import os
from importlib.resources import files

import jinja2
from pandapower import __version__ as pandapower_version
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.formats.decoding import as_path
from pandapower_cc.formats.files import REPORT_SUFFIXES, check_target, replacing
from pandapower_cc.results.schedule import Schedule
from pandapower_cc.study.validation import Validation, require_validation
from pandapower_cc.version import __version__
from pandapower_cc.views import answers, words
from pandapower_cc.views.report import content
from pandapower_cc.views.report.assumptions import assumptions
from pandapower_cc.views.report.pictures import pictures
from pandapower_cc.views.report.verdict import judged, verdict
from pandapower_cc.views.subject import Subject


def report(
    net: pandapowerNet | Schedule,
    path: str | os.PathLike[str] | None = None,
    *,
    validation: Validation | None = None,
    title: str | None = None,
) -> str:
    """A self-contained page on a solved net or a schedule: verdict, cost, risks, dispatch and assumptions.

    It has pictures if matplotlib is installed.

    Parameters
    ----------
    net : pandapowerNet or Schedule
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
    subject = Subject.of(net)
    if validation is not None:
        require_validation(validation)
        if ("time_step" in validation.limits) != bool(subject.schedule):
            raise InputError("validation: one is of a schedule, and the other of a single net")
    if path is not None:
        check_target(as_path(path), REPORT_SUFFIXES)
    sampled = validation and judged(subject, validation)
    page = _template().render(
        title=title or content.name(subject.net),
        subject=subject,
        summary=subject.summary,
        verdict=verdict(subject, validation),
        limits=answers.limits_to_blame(subject),
        forecasts=answers.forecasts_to_blame(subject),
        advice=answers.what_would_help(subject),
        risk=content.riskiest(subject, sampled),
        outages=content.outages(subject, validation),
        redispatch=content.redispatch(subject.net),
        dispatch=content.dispatch(subject.net),
        positions=content.positions(subject.net),
        validation=validation,
        checked=validation and content.checked(subject, sampled),
        assumptions=assumptions(subject),
        pictures=pictures(subject, validation),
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
    environment.filters |= {
        "number": words.number,
        "percent": words.percent,
        "step": words.step_words,
    }
    return environment.from_string((files(__name__) / "page.html").read_text("utf-8"))
