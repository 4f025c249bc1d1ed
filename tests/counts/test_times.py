"""Times as people type them. Each case is a header and its rows, without the column of counts."""

import pytest

from jaxeco import DataError

SPRING = [0, 14, 32, 50]  # 1 and 15 March, 2 and 20 April
WEEKLY = [0, 7, 14, 21]
WINTER = [0, 30, 61, 92]  # November to February
TWICE_DAILY = [0, 0.5, 1, 1.5]


def table(case):
    header, *rows = case.split("|")
    return "\n".join([f"{header},hares", *(f"{row},{10 + i}" for i, row in enumerate(rows))])


UNDERSTOOD = {
    "date|24-03-01|24-03-15|24-04-02|24-04-20": SPRING,
    "date|240301|240315|240402|240420": SPRING,
    "time|240301|240315|240402|240420": SPRING,
    "date|10324|150324|20424|200424": SPRING,
    "date|01032024|15032024|02042024|20042024": SPRING,
    "date|2023061|2023075|2023093|2023111": SPRING,
    "date|Fri 1 March 2024|Fri 15 March 2024|Tue 2 April 2024|Sat 20 April 2024": SPRING,
    "date|01.03|15.03|02.04|20.04": SPRING,
    "date|1.3.|15.3.|2.4.|20.4.": SPRING,
    "date|3.01|3.15|4.02|4.20": SPRING,
    "date|0301|0315|0402|0420": SPRING,
    "date|3/1|3/15|4/2|4/20": SPRING,
    "date|1-Mar|15-Mar|2-Apr|20-Apr": SPRING,
    "date|Mar 1|Mar 15|Apr 2|Apr 20": SPRING,
    "month,day|March,1|March,15|April,2|April,20": SPRING,
    "Jahr,Monat,Tag|2024,März,1|2024,März,15|2024,April,2|2024,April,20": SPRING,
    "y,m,d|24,3,1|24,3,15|24,4,2|24,4,20": SPRING,
    "year,date|2024,1 Mar|2024,15 Mar|2024,2 Apr|2024,20 Apr": SPRING,
    "date|28.9|5.1|12.1|19.1": WEEKLY,  # 5.10, as a number
    "date|20 Dec|27 Dec|3 Jan|10 Jan": WEEKLY,
    "year,week|2020,52|2020,53|2021,1|2021,2": WEEKLY,
    "yr,wk|2022,51|2022,52|2023,1|2023,2": WEEKLY,
    "week|2022-W51|2022-W52|2023-W01|2023-W02": WEEKLY,
    "year,week|2022,W51|2022,W52|2023,W01|2023,W02": WEEKLY,
    "week|202251|202252|202301|202302": WEEKLY,
    "year,day|2022,355|2022,362|2023,4|2023,11": WEEKLY,
    "month|202211|202212|202301|202302": WINTER,
    "month|Nov|Dec|Jan|Feb": WINTER,
    "month|Nov-99|Dec-99|Jan-00|Feb-00": WINTER,
    "yr,mo|2022,11|2022,12|2023,1|2023,2": WINTER,
    "day,time|3,06:00|3,18:00|4,06:00|4,18:00": TWICE_DAILY,
    "day,hour|3,6|3,18|4,6|4,18": TWICE_DAILY,
    "date,time|2024-05-03,630|2024-05-03,1830|2024-05-04,630|2024-05-04,1830": TWICE_DAILY,
    "date|202405030600|202405031800|202405040600|202405041800": TWICE_DAILY,
    "time|21:00|23:30|02:00|04:30": [0, 2.5, 5, 7.5],
    "week|51|52|1|2": [0, 1, 2, 3],
    "year|98|99|00|01": [0, 1, 2, 3],
    "season|98/99|99/00|00/01|01/02": [0, 1, 2, 3],
}
ASKED = {
    "date|24-03-01|24-03-02|24-03-03|24-03-04": ([0, 1, 2, 3], "date_order"),
    "date|301|315|402|420": (SPRING, "date_order"),
    "time|2022.11|2022.12|2023.01|2023.02": (WINTER, "date_order"),
    "date|Nov-19|Dec-19|Jan-20|Feb-20": (WINTER, "date_order"),
    "time|830|900|930|1000": ([0, 0.5, 1, 1.5], "date_order"),
    "date|16 Feb|23 Feb|1 Mar|8 Mar": (WEEKLY, "year"),
    "time|22|23|0|1": ([0, 1, 2, 3], "row_order"),
    "t|98|99|0|1": ([0, 1, 2, 3], "date_order"),
    "doy|352|359|1|8": (WEEKLY, "year"),
    "day|24|31|7|14": (WEEKLY, "row_order"),
    "year,season|2020,spring|2020,autumn|2021,spring|2021,autumn": (TWICE_DAILY, "time"),
}


@pytest.mark.parametrize("case", UNDERSTOOD)
def test_understood(read, case):
    counts = read(table(case))
    assert (counts.times - counts.times[0]).tolist() == pytest.approx(UNDERSTOOD[case])
    assert (counts.species, counts["hares"].tolist()) == (("hares",), [10, 11, 12, 13])


@pytest.mark.parametrize("case", ASKED)
def test_asked_about(answered, case):
    counts, taken = answered(table(case))
    assert ((counts.times - counts.times[0]).tolist(), *taken) == ASKED[case]
    assert counts["hares"].tolist() == [10, 11, 12, 13]


@pytest.mark.parametrize(
    "case",
    [
        "time|0|10|20|30|40|50|100",
        "time|1.01|2.02|3.05|4.01",
        "time (s)|10800|21600|32400",
        "time|100100|100200|100300",
        "year|85|86|87",
        "year|0|1|2|99",
        "date|1990.25|1990.5|1990.75",
        "day|001|002|010|101",
        "day|28|1|14|7|21",
    ],
)
def test_numbers_stay_numbers(read, case):
    assert read(table(case)).times.tolist() == sorted(map(float, case.split("|")[1:]))


def test_short_titles_can_be_species(read):
    for header in ("day,y,x", "year,m,f", "day,a,d"):
        counts = read(f"{header}\n1,9,3\n2,4,8\n3,7,2\n4,2,5\n")
        assert (counts.times.tolist(), counts.species) == ([1, 2, 3, 4], tuple(header.split(",")[1:]))


def test_the_other_answers_give_the_other_readings(read):
    assert read(table("time|830|900|930|1000"), date_order="none").times.tolist() == [830, 900, 930, 1000]
    assert read(table("date|16 Feb|23 Feb|1 Mar"), year=2023).times.tolist() == [0, 7, 13]
    assert read(table("week|51|52|1|2"), row_order="any").times.tolist() == [1, 2, 51, 52]
    assert read(table("day,time|0,06:00|0,18:00"), time_unit="hours").times.tolist() == [6, 18]


def test_each_series_turns_its_own_year(answered):
    months = [*range(1, 13), 1, 2]
    text = "food,month,hares\n" + "".join(f"{food},{month},5\n" for month in months[:12] for food in "ab")
    text += "a,1,6\nb,1,6\n"
    counts, taken = answered(text, series="food")
    assert (taken, counts.select("b").times.tolist()) == ({"row_order": "time"}, list(range(1, 14)))


def test_a_mistyped_date_is_not_another_order(read):
    with pytest.raises(DataError, match="row 3.*'31/02/24' is not a date"):
        read(table("date|25/01/24|31/02/24|14/03/24|02/04/24"))


def test_time_from_named_columns(read):
    text = "a,b,c,hares\n2024,3,1,5\n2024,4,2,6\n"
    assert (
        read(text, time=["a", "b", "c"]).times.tolist()
        == read(text, time=[1, 2, 3]).times.tolist()
        == [0, 32]
    )
    with pytest.raises(DataError, match="neither the parts of one time"):
        read("day,hares,lynx\n1,500,775\n2,600,890\n", time=["hares", "lynx"])


@pytest.mark.parametrize(
    ("titles", "times"),
    [
        ("98,99,00,01", [1998, 1999, 2000, 2001]),
        ("1-Mar,15-Mar,2-Apr,20-Apr", SPRING),
        ("Nov,Dec,Jan,Feb", WINTER),
    ],
)
def test_times_as_titles(read, titles, times):
    counts = read(f"site,{titles}\nA,1,2,3,4\nB,5,6,7,8\n").select("B")
    assert (counts.times.tolist(), counts["count"].tolist()) == (times, [5, 6, 7, 8])


def test_years_by_months(read):
    text = "year,Nov,Dec,Total\n2021,1,2,3\n2022,4,,4\n"
    counts = read(text)
    assert (counts.times.tolist(), counts["count"][:3].tolist()) == ([0, 30, 365, 395], [1, 2, 4])
    assert read(text, time="year").species == ("Nov", "Dec", "Total")
    assert read(text.replace("Total", "hares")).species == ("Nov", "Dec", "hares")
