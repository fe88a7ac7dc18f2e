"""The HTML report says what is true of the net, and keeps users' text as text."""

import copy
import re
from html.parser import HTMLParser

import pandapower as pp
import pandas as pd
import pytest

import pandapower_cc as cc
from pandapower_cc import views
from pandapower_cc.__main__ import main
from pandapower_cc.formats.files import save_net
from pandapower_cc.views.plots.layout import branches
from pandapower_cc.views.words import number, percent
from tests import nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

LINEAR = {"nonlinear_samples": 0}
SMALL = cc.Uncertainty.from_covariance([[1]], ["load.0"])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sections, self._at = [], {"": ""}, ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._at = dict(attributes)["id"] if tag == "section" else self._at

    def handle_data(self, text):
        self.sections[self._at] = self.sections.get(self._at, "") + text.replace("\xa0", " ")


@pytest.fixture
def no_pictures(monkeypatch):
    assert cc.report
    monkeypatch.setattr(views.report, "pictures", lambda *_: {})


def _solved(make=nets.congested_ring, **keywords):
    net = make()
    pp.runcc_opf(net, **keywords)
    return net


def test_page_is_whole_in_order_and_keeps_names_as_text(tmp_path):
    net, name = nets.congested_ring(), '<script>alert("Süd")</script> {{ 7*7 }} 東'
    net.name = net.line["name"] = net.gen["name"] = name
    pp.runcc_opf(net)
    before, file = copy.deepcopy(net), tmp_path / "report.html"
    html = cc.report(net, file, validation=cc.validate(net, 1000))
    page = Page(file.read_text("utf-8"))
    assert html == file.read_text("utf-8")
    assert list(page.sections)[1:] == [
        "verdict",
        "premium",
        "risk",
        "dispatch",
        "validation",
        "assumptions",
    ]
    assert "The guarantee is met" in page.sections["verdict"]
    assert "other assumptions" not in page.sections["verdict"]
    assert (
        f"{net.res_cost - net.res_cc_summary.deterministic_cost[0]:.1f}" in page.sections["premium"]
    )
    assert f"{net.res_gen.p_mw[0]:.2f}" in page.sections["dispatch"]
    assert "4.000 MW, or 5 % of the forecast" in page.sections["assumptions"]
    assert all(name in page.sections[key] for key in ("", "risk", "dispatch", "validation"))
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert [given["src"][:14] for _, given in page.tags if "src" in given] == ["data:image/png"] * 4
    assert pp.toolbox.nets_equal(net, before)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
@pytest.mark.parametrize(
    ("make", "keywords", "check", "words"),
    [
        (nets.congested_ring, LINEAR, None, "not checked by sampling"),
        (nets.congested_ring, {"nonlinear_samples": 500}, None, "was checked in "),
        (
            nets.congested_ring,
            {"nonlinear_samples": 500},
            {"uncertainty": SMALL},
            "other assumptions",
        ),
        (nets.congested_ring, {}, {"epsilon": 0.001}, "is met"),
        (nets.weak_feeder, LINEAR, {"epsilon": 0.4}, "does not confirm"),
        (nets.congested_ring, {"epsilon": 1e-4, "gamma_g": 0.1}, None, "is not met"),
        (nets.congested_ring, {"epsilon": 0.5}, None, "at the forecast only"),
        (
            nets.congested_ring,
            {"joint": True},
            {},
            "met\nAll limits hold together with a probability of 95 %",
        ),
        (nets.congested_ring, {"epsilon": {"q": 0.001}}, None, "95 % to 99.9 %"),
        (nets.weak_feeder, LINEAR, {}, "does not confirm"),
        (nets.weak_feeder, LINEAR | {"joint": True}, {}, "does not confirm"),
        (nets.weak_feeder, {"nonlinear_samples": 10_000}, {}, "is met"),
        (nets.congested_ring, LINEAR, {"uncertainty": SMALL}, "other assumptions"),
    ],
)
def test_verdict(make, keywords, check, words):
    net = _solved(make, **keywords)
    validation = None if check is None else cc.validate(net, 5000, **check)
    assert words in Page(cc.report(net, validation=validation)).sections["verdict"]


def _risk_rows(html):
    section = html.split('<section id="risk">')[1].split("</section>")[0]
    rows = (re.findall("<td.*?>(.*?)</td>", row) for row in section.split("<tr"))
    return [[cell.replace("&nbsp;", " ") for cell in row] for row in rows if row]


@pytest.mark.usefixtures("no_pictures")
def test_limits_are_ranked_by_sampled_risk():
    net = _solved(lambda: nets.bundled("case39"), std_percent=3, **LINEAR)
    validation = cc.validate(net, 400)
    rows = _risk_rows(cc.report(net, validation=validation))
    assert [row[6] for row in rows] == list(map(percent, validation.limits["rate"].head(12)))
    assert [row[0] for row in rows] != [row[0] for row in _risk_rows(cc.report(net))]
    assert {row[-1] for row in rows} == {"yes"}


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("joint", [False, True])
def test_no_limit_is_called_met_once_sampling_fails(joint):
    net = _solved(nets.weak_feeder, joint=joint, **LINEAR)
    html = cc.report(net, validation=cc.validate(net, 5000))
    assert "does not confirm" in html
    assert [(row[0], row[1], row[-1]) for row in _risk_rows(html)] == [
        ("bus 1", "lowest voltage, p.u.", "no")
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.runopp(net, numba=False), "another OPF"),
        (lambda net: pp.runpp(net, numba=False), "has changed"),
        (lambda net: net.load.update({"p_mw": [70.0]}), "loads or sgens"),
        (lambda net: net.line.update({"max_loading_percent": [50.0]}), "max_loading_percent"),
    ],
)
def test_stale_results_are_not_reported(change, cause):
    change(net := _solved())
    with pytest.raises(cc.InputError, match=cause):
        cc.report(net)


def test_bad_arguments(tmp_path):
    net = _solved()
    for keywords, cause in (
        ({"path": tmp_path / "net.json"}, "must end in .html"),
        ({"path": tmp_path / "no" / "r.html"}, "folder that exists"),
        ({"path": 3}, "file's name"),
        ({"validation": 1000}, "result of validate"),
    ):
        with pytest.raises(cc.InputError, match=cause):
            cc.report(net, **keywords)
    assert not list(tmp_path.iterdir())


def test_numbers_are_never_rounded_to_certainty():
    shares = (0.0, 1e-9, 0.04999, 0.9999, 1 - 1e-7, 9_999_997 / 10**7 - 1e-11, 1.0)
    texts = ["0", "< 0.0001", "5", "99.99", "99.99999", "99.99997", "100"]
    assert [percent(share).removesuffix("\xa0%") for share in shares] == texts
    assert list(map(number, (-1e-9, -0.012345, 1234567.8))) == ["0", "−0.01235", "1,234,568"]


def test_command_line_with_history_validation_and_report(tmp_path, capsys):
    grid, history, page = (tmp_path / name for name in ("net.json", "errors.csv", "r.html"))
    save_net(nets.congested_ring(), grid)
    history.write_text("time;load.0\n08:00;-1,5\n09:00;0,5\n10:00;1,0\n", "utf-8-sig")
    assert main([str(grid), "--errors", str(history), "--report", str(page), "--validate"]) == 0
    assert "10000 draws, 0 diverged" in capsys.readouterr().out
    sections = Page(page.read_text("utf-8")).sections
    assert "history of 3 observations" in sections["assumptions"]
    assert "1.323 MW" in sections["assumptions"]
    assert "10,000 nonlinear" in sections["validation"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--report", "r.pdf"], ".html"),
        (["--errors", "no.csv"], "no such file"),
        (["--sheet", "a"], "--errors"),
    ],
)
def test_command_line_refuses_before_it_solves(flags, cause, capsys):
    assert main(["case9", *flags]) == 2
    printed = capsys.readouterr()
    assert (printed.out, cause in printed.err) == ("", True)


def test_cells_are_read_as_the_run_reads_them():
    net = nets.congested_ring()
    nets.add_gen(net, 2, 90.0, name="retired")
    nets.add_line(net, 1, 2)
    net.gen["in_service"], net.line["in_service"] = [None, "False"], [True, True, None, "false"]
    net.load["scaling"] = pd.Series([pd.NA], dtype=object)
    pp.runcc_opf(net)
    dispatch = Page(cc.report(net)).sections["dispatch"]
    assert ("gen 0" in dispatch, "retired" in dispatch) == (True, False)
    assert list(branches(net).element) == [0, 1, 2]


def test_limits_are_blamed_by_their_share_of_what_margins_cost():
    net = nets.bundled("case39")
    pp.runcc_opf(net, std_percent=8)
    blamed = re.findall(r"(\d+)\s% of what margins cost", cc.report(net, None))
    worth = net.res_cc_risk.price * net.res_cc_risk.margin
    expected = 100 * worth.nlargest(3) / worth.sum()
    assert list(map(int, blamed)) == expected.round().tolist()
