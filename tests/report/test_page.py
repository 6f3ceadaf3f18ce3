import sys
from html.parser import HTMLParser

import pytest

from spcg.report.figure import check_picture_paths, literal, new_axes, save_figure
from spcg.report.page import Page

HOSTILE = '"><script>alert(1)</script> & $\\frac$'


class Reader(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_every_part_of_a_page_keeps_text_as_text(tmp_path):
    page = Page(HOSTILE, HOSTILE)
    page.verdict(HOSTILE, HOSTILE)
    for add in (page.heading, page.paragraph, page.verbatim):
        add(HOSTILE)
    page.bullets([HOSTILE])
    page.fields([(HOSTILE, HOSTILE)])
    page.highlights([(HOSTILE, HOSTILE)])
    page.table([HOSTILE], [[HOSTILE]])
    (ax,) = new_axes()
    ax.set_title(literal(HOSTILE))
    page.figure(ax, HOSTILE)
    page.write(tmp_path / "page.html")

    read = Reader((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "script" not in read.tags
    assert read.texts.count(HOSTILE) == 16
    assert [source[:11] for source in read.sources] == ["data:image/"]


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_extension_chooses_the_format(tmp_path, name, start):
    save_figure(new_axes()[0], tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_plot_and_a_report_cannot_share_a_file(tmp_path):
    with pytest.raises(ValueError, match="overwritten"):
        check_picture_paths(tmp_path / "a.svg", tmp_path / "a.svg")


def test_without_matplotlib_the_remedy_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    check_picture_paths(None, None)
    with pytest.raises(ModuleNotFoundError, match="pip install matplotlib"):
        check_picture_paths(report=tmp_path / "a.html")
