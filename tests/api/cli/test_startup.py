import os
import signal
import subprocess
import sys

import pytest
from support import command_line

import rxn

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="signals and locales work otherwise there")


def test_ctrl_c_during_the_imports_leaves_no_traceback():
    line = [sys.executable, "-X", "importtime", *command_line("rxn", "methods")]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(each for each in process.stderr if "numpy" in each)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


@pytest.mark.thorough
def test_names_are_utf_8_in_an_ascii_locale(folder):
    (folder / "gène 1.rxn").write_text("param é = 1; species X; 0 -> X @ é", "utf-8")
    line = command_line("rxn", "run", "gène 1.rxn", "--until", 1, "--set", "é=0", "-o", "é.nc")
    subprocess.run(line, check=True, env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"})
    data = rxn.open("é.nc")
    assert (data.attrs["model_file"], data["X"].max()) == ("gène 1.rxn", 0)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
@pytest.mark.parametrize("words", ["run -o a.nc --plot a.png", "run -o a.parquet", "report -o a.html"])
def test_a_file_name_that_is_not_utf_8(folder, words):
    (folder / (name := os.fsdecode(b"g\xe8ne.rxn"))).write_text("species X; 0 -> X @ 1")
    subprocess.run(command_line("rxn", *words.split(), name, "--until", 1), check=True)
    assert (folder / words.split()[2]).stat().st_size
