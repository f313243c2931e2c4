"""Which reader a file goes to."""

import pytest

from flexcore.errors import InputError
from tdflex.feeders.engines import read_network
from tests.studies import CASE, FEEDER


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("master.txt", FEEDER, "utf-8"),
        ("master", FEEDER.removeprefix("Clear\n").replace("New Circuit", "new object=circuit"), "utf-8-sig"),
        ("run.v2", "! the model is next door\r\n  Redirect parts.txt\r\n", "utf-16"),
    ],
    ids=["txt", "none", "redirect"],
)
def test_an_opendss_script_may_have_any_extension(tmp_path, name, text, encoding):
    (tmp_path / "parts.txt").write_text(FEEDER)
    (tmp_path / name).write_text(text, encoding=encoding)
    assert read_network(tmp_path / name).load_mw.sum() == pytest.approx(0.699)


@pytest.mark.parametrize("content", [b"", b"bus,kw\n1,5\n", CASE.encode(), bytes(range(256)), b"! New Circuit.old"])
def test_a_file_that_is_no_network_is_refused_with_the_choices(tmp_path, content):
    (tmp_path / "network.txt").write_bytes(content)
    with pytest.raises(InputError, match=r"network.txt: not a network .*OpenDSS.*MATPOWER.*pandapower"):
        read_network(tmp_path / "network.txt")


def test_a_folder_or_a_missing_file_is_called_so(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_network(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_network(tmp_path / "absent.txt")
