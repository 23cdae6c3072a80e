from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from hcmm_dask.report.markdown import table
from hcmm_dask.report.records import printable


@given(st.text("ab \n\\`*_~[]()<>&;|#!:/.-"))
@example("<script>alert(1)</script>")
@example("![x](http://host/x.png) &amp; a\\|b")
def test_a_cell_shows_its_text_and_nothing_else(text):
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(table("XY", [(text, "end")]))
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    shown = ["".join(part.content for part in cell) for cell in cells]
    assert shown == ["X", "Y", printable(text).strip(), "end"]


def test_a_long_table_says_how_much_it_leaves_out():
    lines = table("X", [[str(number)] for number in range(1005)], limit=2).splitlines()
    assert lines[2:] == ["| 0 |", "| 1 |", "", "And 1,003 more."]
