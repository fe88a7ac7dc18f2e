"""The docs say what the code does."""

import re
from dataclasses import fields

import pytest

import pandapower_cc as cc
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.schema import SCHEMA
from tests.nets import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


# pandapower's own loaders and power flow warn of their own deprecations.
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if _examples(page)], ids=lambda p: p.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(_examples(page)), names)
    assert names["net"].converged or names["net"].OPF_converged


def test_added_columns_are_listed_as_in_the_schema():
    text = (ROOT / "docs" / "inputs.md").read_text("utf-8")
    added = {(name, spec.meaning) for table in SCHEMA.values() for name, spec in table.items()}
    for name, meaning in added - {(name, None) for name, _ in added}:
        tables = [et for et, table in SCHEMA.items() if name in table and table[name].meaning]
        assert f"| `{name}` | {', '.join(tables)} | {meaning} |" in text


def test_reference_has_every_public_name():
    listed = re.findall(
        r"^::: pandapower_cc\.(\w+)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.M
    )
    assert sorted(listed) == sorted(cc.__all__)


def test_keywords_are_listed_with_their_defaults():
    text = (ROOT / "docs" / "inputs.md").read_text("utf-8")
    for keyword in fields(Settings):
        assert f"| `{keyword.name}` | `{keyword.default!r}` |" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
