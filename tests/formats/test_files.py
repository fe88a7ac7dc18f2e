"""Saving over a file has the effect that pp.to_json has, and grids are found by name."""

import os

import pandapower as pp
import pytest

from pandapower_cc.errors import InputError
from pandapower_cc.formats.files import load_net, replacing, save_net

posix_only = pytest.mark.skipif(os.name != "posix", reason="modes and links")


def _nothing(file):
    pass


def _with_mode(mode):
    def prepare(file):
        file.write_text("old")
        file.chmod(mode)
        os.utime(file, (0, 0))

    return prepare


def _dangling_link(file):
    (file.parent / "far").mkdir()
    file.symlink_to("far/real.txt")


def _link(file):
    _dangling_link(file)
    _with_mode(0o640)(file)


def _hard_link(file):
    file.write_text("old")
    os.link(file, file.with_name("twin"))


def _state(folder):
    return {
        path.relative_to(folder): (
            path.lstat().st_mode,
            path.stat().st_mtime > 0,
            path.is_file() and path.read_text(),
        )
        for path in folder.rglob("*")
    }


@posix_only
@pytest.mark.parametrize(
    "prepare",
    [_nothing, *map(_with_mode, (0o600, 0o666)), _link, _dangling_link, _hard_link],
)
def test_saving_is_like_to_json(tmp_path, prepare):
    net = pp.create_empty_network()
    for name, save in (("ours", save_net), ("theirs", lambda net, f: pp.to_json(net, str(f)))):
        (tmp_path / name).mkdir()
        prepare(tmp_path / name / "net.json")
        save(net, tmp_path / name / "net.json")
    assert _state(tmp_path / "ours") == _state(tmp_path / "theirs")


@posix_only
@pytest.mark.parametrize("prepare", [_link, _hard_link])
def test_a_failed_save_leaves_the_old_file(tmp_path, prepare):
    def fail():
        with replacing(tmp_path / "net.json") as draft:
            draft.write_text("half")
            raise OSError(28, "No space left on device")

    prepare(tmp_path / "net.json")
    before = _state(tmp_path)
    with pytest.raises(InputError, match="No space left"):
        fail()
    assert _state(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("CASE118", "mean case118?"),
        ("mv_oberhein", "mean mv_oberrhein?"),
        ("castle", "grid castle"),
        ("my_network", "grid my_network"),
    ],
)
def test_only_a_close_name_is_suggested(name, ending):
    with pytest.raises(InputError) as error:
        load_net(name)
    assert str(error.value).endswith(ending)
