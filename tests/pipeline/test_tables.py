from sarflow.pipeline.report.page import Section, render
from sarflow.pipeline.tables import Table, flags_apart, number


def test_digits_follow_the_standard_error():
    assert number(1.23456, 0.012) == "1.235 ± 0.012" and number(-2e-15, 1e-17) == "0"


def test_each_flag_is_said_once_with_its_targets():
    rows = [["0", "weak", "1.5"], ["1", "", "2.5"], ["2", "weak", "3.5"]]
    table, sentences = flags_apart(Table("", ["target", "flag", "speed"], rows))
    assert table == Table("", ["target", "speed"], [["0", "1.5"], ["1", "2.5"], ["2", "3.5"]])
    assert sentences == ["Target 0, 2: weak"]


def test_a_long_heading_may_break_and_stays_text():
    page = render("", "", [Section("", "", tables=[Table("", ["<b>_speed"], [["1"]])])])
    assert "<th>&lt;b&gt;_<wbr>speed</th>" in page
