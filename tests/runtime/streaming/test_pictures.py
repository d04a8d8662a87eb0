import base64
import re
import shlex
from html.parser import HTMLParser

import numpy as np
import pytest
from support import command, simulator

import rxn
from rxn.dsl.language.html_table import model_html
from rxn.runtime.plots.stored import draw
from rxn.runtime.simulator import compiled_model
from rxn.runtime.storage.store import store
from rxn.runtime.streaming.firings import stream_firings

AWKWARD = ["<script>", "=1+1", "a,b", "a/b", r"$\bad{$"]
TEXT = f"""model `</title><b>`
param k = 1, _j = 1; species {", ".join(f"`{name}` = 20" for name in AWKWARD)}
`<i>`: `<script>` -> 2 `a,b` @ k * _j; `a/b` => 0 @ if `=1+1` < 3 then 1 else 2; at 1: `<script>` = 9
simulate until 2, points 5, runs 30"""
LATTICE = "space lattice 3 x 2, spacing 0.5; species A = 30; diffuse A @ 1; observe n = A; simulate until 1, runs 3"


@pytest.fixture(scope="module")
def data():
    return simulator(TEXT).run(seed=1)


def test_trajectories_and_means(data):
    figure = draw(data, "t", "trajectories", None, None)
    assert [panel.get_title("left") for panel in figure.axes] == AWKWARD
    assert (figure.axes[2].lines[3].get_ydata() == data["a,b"][3]).all()
    for result in (data, simulator(TEXT).summary(seed=1)):
        (panel,) = draw(result, "t", None, ["a,b"], None).axes
        np.testing.assert_allclose(panel.lines[-1].get_ydata(), data["a,b"].mean("run"))
        top = (data["a,b"].mean("run") + data["a,b"].std("run", ddof=1)).max()
        assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.item())


def test_a_histogram_has_a_bin_for_each_count(data):
    shares, edges, _ = draw(data, "t", "histogram", ["<script>"], 1.6).axes[0].patches[0].get_data()
    counts = data["<script>"].sel(time=1.5).values
    assert edges[0] == counts.min() - 0.5
    assert (shares == np.bincount(counts - counts.min()) / 30).all()


def test_a_phase_plane(data):
    (panel,) = draw(data, "t", "phase", ["a/b", "a,b"], None).axes
    assert ([data["a/b"][1], data["a,b"][1]] == panel.lines[1].get_xydata().T).all()


def test_a_sweep(folder):
    swept = simulator(TEXT).sweep({"k": [100, 0.01, 1], "_j": [1, 2]}, seed=1)
    store(swept, folder / "s.csv")
    figure = draw(rxn.open("s.csv"), "t", None, ["a,b"], 0.5)
    expected = swept["a,b"].sel(time=0.5, _j=2).mean("run").sortby("k")
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xydata().T, [expected["k"], expected])
    assert figure.axes[0].get_xscale() == "log"
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == ["_j = 1", "_j = 2"]
    assert len(draw(swept, "t", "mean", ["a,b"], None).axes[0].lines) == 6


@pytest.mark.thorough
def test_a_map_from_csv_and_every_firing(folder):
    store(runs := simulator(LATTICE).run(seed=1), folder / "l.csv")
    images = [image for panel in draw(rxn.open("l.csv"), "t", None, None, None).axes for image in panel.images]
    np.testing.assert_allclose(images[-1].get_array().T, runs["A"][:, -1].mean("run") / 0.25)
    stream_firings(compiled_model(simulator(LATTICE)).ensemble(runs=1, seed=1, record=[]), folder / "f.csv")
    (panel,) = draw(log := rxn.open("f.csv"), "t", None, None, None).axes
    assert panel.lines[0].get_ydata()[-1] == log.sizes["firing"]


@pytest.mark.parametrize(
    ("kind", "names", "at", "message"),
    [
        ("histogram", None, None, "a summary has no runs"),
        ("sweep", None, None, "not a sweep"),
        ("map", None, None, "needs species in space"),
        ("phase", ["a,b"], None, "two names"),
        (None, ["a;b"], None, "did you mean"),
        ("histogram", None, 3, "between 0 and 2"),
    ],
)
def test_what_cannot_be_drawn(kind, names, at, message):
    with pytest.raises(rxn.Error, match=message):
        draw(simulator(TEXT).summary(seed=1), "t", kind, names, at)


def test_the_plot_command(data, folder):
    store(data, folder / "r.parquet")
    command("rxn", "plot", "r.parquet", "--record", "a,b", "--record", f"<script>,{AWKWARD[-1]}", "-o", "r.svg")
    drawn = (folder / "r.svg").read_text()
    assert "a,b" in drawn and "&lt;script&gt;" in drawn and "<script>" not in drawn and "a/b" not in drawn


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_a_model_as_a_table():
    page = Page(model_html(rxn.parse(TEXT)))
    assert page.tags == {"table", "caption", "thead", "tbody", "tr", "th", "td"}
    cells = ["<i>", "<script>", "→", "2 a,b", "k * _j", "a/b", "→", "∅", "if `=1+1` < 3 then 1 else 2"]
    assert page.texts[-10:] == [*cells, "at 1: `<script>` = 9"]
    assert "150 more reactions" in model_html(rxn.parse("species X; for i in 1..250: 0 -> X @ i"))


def test_the_report_stands_alone_and_says_how_to_repeat_the_run(folder):
    (folder / "my model.rxn").write_text(TEXT)
    command("rxn", "report", "--set", "k=0.3", "--record", "a,b")
    page = Page((folder / "my model.html").read_text())
    assert not page.tags & {"script", "b", "i", "link"} and {*AWKWARD, "</title><b>"} <= set(page.texts)
    *pictures, model = (base64.b64decode(re.fullmatch("data:.*;base64,(.*)", link)[1]) for link in page.links)
    assert [picture[1:4] for picture in pictures] == [b"PNG"] * 2 and model.decode() == TEXT
    command(*shlex.split(next(text for text in page.texts if text.startswith("rxn run"))), "-o", "again.csv")
    final = rxn.open("again.csv")["a,b"][:, -1].values
    row = ["a,b", f"{final.mean():.6g}", f"{final.std(ddof=1):.6g}", str(final.min()), str(final.max())]
    assert "|".join(row) in "|".join(page.texts)
