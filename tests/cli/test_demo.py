import re


def test_the_demo_finds_what_is_known_of_its_series(cli):
    result = cli("demo")
    assert result.status == 0
    assert result.err == ""
    assert "fell fastest from 1897 to 1902" in result.out
    assert "Log-likelihood -633.4646" in result.out
    assert re.search("peaked at .* on day 93[89]", result.out)  # the crash of October 1987
    assert "Day 938: incident" in result.out
    assert result.out.count("microseconds an update") == 4
    months = re.findall(r"19\d\d-(\d\d)", result.out)
    assert len(months) >= 6
    assert set(months) <= {"12", "01", "02", "03"}  # epidemics begin in winter
