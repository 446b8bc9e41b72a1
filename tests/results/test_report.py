"""The report, the methods paragraph and the notebook displays."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest

import tensorglm as tg

NAME = r"<script>$\x$"


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def result():
    data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1, signal=0.8).data
    data["age"][:3] = float("nan")
    data["<script>"], data["<u>$_$"] = data.pop("age"), data.pop("y")
    term = f"tucker(img, ranks='auto', penalty=ridge(), name={NAME!r})"
    return tg.glm(f"`<u>$_$` ~ `<script>` + {term}", data).fit()


def test_the_report_stands_alone_and_keeps_text_as_text(result, tmp_path):
    figures = plt.get_fignums()
    result.report(tmp_path / "report.html", threshold=0.05)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "u"}
    assert len(page.links) == 10 and all(s.startswith("data:image/png") for s in page.links)
    assert f"Term {NAME}" in page.text and result.methods() in page.text
    assert f"{result.deviance:.2f}" in page.text
    assert plt.get_fignums() == figures


def test_a_loaded_result_reports_without_residuals(result, tmp_path):
    result.save(tmp_path / "model.tgm")
    loaded = tg.load(tmp_path / "model.tgm")
    loaded.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(page.links) == 7 and "no residuals here" in page.text
    assert result.methods() in page.text
    with pytest.raises(tg.NoDataError, match="needs the original rows"):
        loaded.plot_residuals()


def test_warnings_come_first(tmp_path):
    data = tg.datasets.simulate(n=200, shape=(6, 5), signal=0).data
    with pytest.warns(tg.InferenceWarning):
        result = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit()
    result.report(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    assert text.index("do not interpret its maps") < text.index("Summary")


def test_a_failed_report_leaves_the_earlier_one(result, tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    with pytest.raises(tg.InputError, match="background"):
        result.report(tmp_path / "report.html", background=[[1.0]])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_methods_state_what_was_done(result):
    for words in (
        "in 197 observations",
        "Of 200 rows, we left out 3 (missing <script>: 3)",
        "Tucker ranks (1, 1), chosen among",
        f"ridge(alpha={result.tensors[NAME].alpha:.4g}",
        "by generalised cross-validation",
        "999 random sign flips",
        "p = 0.001",
    ):
        assert words in result.methods()
    data = tg.datasets.simulate(n=400, shape=(4, 3), ranks=1, family="poisson").data
    data["site"] = [i % 40 for i in range(400)]
    model = tg.glm("y ~ cp(img, rank=1)", data, "poisson")
    text = model.fit(scale="X2", cov_type="cluster", cov_kwds={"groups": "site"}).methods()
    for words in ("quasi-Poisson", "CP rank 1", "40 clusters", "CR2 sandwich", "by cluster"):
        assert words in text


def test_notebook_displays(result):
    for shown in (result, result.tensors[NAME]):
        page = Page(shown._repr_html_())
        assert NAME in page.text and "script" not in page.tags
    assert "pvalue = 0.001" in Page(result.term_test()._repr_html_()).text
