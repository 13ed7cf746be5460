from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.dates import format_date, parse_date


def utc(*parts):
    return int(datetime(*parts, tzinfo=UTC).timestamp())


class DateTests(SynchronousTestCase):
    def test_spellings_of_one_moment(self):
        for text in (
            "Thu, 05 Mar 2026 09:03:00 +0100",
            "Thu, 5 Mar 2026 08:03:00 GMT",
            "5 Mar 26 08:03 UT",
            "5 Mar 126 08:03 Z",
            "5 March 2026 08:03",
            "thu,5 MAR 2026 03:03:00 EST",
            "Thu, 5 Mar 2026 04:33:00 -0330",
            "Thu, 5 Mar 2026 09:03:00 GMT+01:00",
            "Thu, 5 Mar 2026 08:03:00 XYZ",
            " Thu (a (nested\\)) one), 5 Mar 2026\r\n\t09:03:00 +0100 (CET)",
            "Do., 5 März 2026 09:03:00 +0100",
            "Donnerstag, 5. März 2026 9:03 MEZ",
        ):
            self.assertEqual(parse_date(text), utc(2026, 3, 5, 8, 3), text)

    def test_german_months(self):
        names = "Jan. Feb. März Apr. Mai Juni Juli Aug. Sept. Okt. Nov. Dez."
        for number, name in enumerate(names.split(), 1):
            self.assertEqual(parse_date(f"Mo., 5 {name} 2026 02:00 MESZ"), utc(2026, number, 5))

    def test_march_however_it_was_decoded(self):
        for umlaut in ("ä", "a\u0308", "ae", "", "?", "\ufffd", "\udce4", "Ã¤", "\udcc3\udca4"):
            self.assertEqual(parse_date(f"5 M{umlaut}rz 2026 00:00 GMT"), utc(2026, 3, 5))

    def test_two_digit_years_turn_at_fifty(self):
        self.assertEqual(parse_date("1 Jan 49 00:00 GMT"), utc(2049, 1, 1))
        self.assertEqual(parse_date("1 Jan 50 00:00 GMT"), utc(1950, 1, 1))

    def test_leap_second(self):
        self.assertEqual(parse_date("31 Dec 2016 23:59:60 +0000"), utc(2017, 1, 1))

    def test_unreadable(self):
        for text in (
            "",
            "null",
            "2026-03-05T09:03:01Z",
            "30 Feb 2026 09:03 GMT",
            "5 Foo 2026 09:03 GMT",
            "5 Mar 2026 24:00 GMT",
            "5 Mar 2026 09:03 +9999",
            "5 Mar 2026 09:03 PM",
            "5 Mar 0001 09:03 GMT",
            "5 Mar 2026 09:03 GMT (open",
            "(" * 100_000,
        ):
            self.assertIsNone(parse_date(text), text[:40])

    @given(st.integers(0, 31), st.integers(0, 3), st.text(max_size=4))
    def test_a_damaged_date_never_raises(self, position, length, damage):
        text = "Fri, 31 Dec 9999 23:59:59 -2359"
        damaged = text[:position] + damage + text[position + length :]
        self.assertIsInstance(parse_date(damaged), int | None)

    def test_format(self):
        self.assertEqual(format_date(86400.9), "Fri, 02 Jan 1970 00:00:00 +0000")

    @given(st.integers(0, 2**37))
    def test_round_trip(self, timestamp):
        self.assertEqual(parse_date(format_date(timestamp)), timestamp)
