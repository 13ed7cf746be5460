from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.mail.headers import Headers


class HeadersTests(SynchronousTestCase):
    def test_fields_are_unfolded_and_found_in_any_case(self):
        headers = Headers.parse(b"To: a, \r\n\tb \r\nTO : c\r\nEmpty:\r\n\r\nTo: body\r\n")
        self.assertEqual(headers.get_all("to"), ["a, \tb", "c"])
        self.assertEqual(headers.get("To"), "a, \tb")
        self.assertEqual(headers.get("Empty"), "")
        self.assertIsNone(headers.get("Cc"))
        self.assertEqual(headers.get_all("Cc"), [])

    def test_raw_holds_none_of_the_body(self):
        for mail, raw in (
            (b"A: b\r\n c\r\n\r\nBefund: x\r\n", b"A: b\r\n c\r\n"),
            (b"A: b\r\nLiebe Kollegin,\r\nBefund: x\r\n\r\n", b"A: b\r\n"),
            (b"A: b\n\nBefund: x\n", b"A: b\r\n"),
            (b"A: b\r\rBefund: x\r", b"A: b\r\n"),
            (b"A: b", b"A: b\r\n"),
            (b"\r\nBefund: x\r\n", b""),
            (b" Befund: x\r\n", b""),
            (b"Der Befund: x\r\n", b""),
            (b"", b""),
        ):
            self.assertEqual(Headers.parse(mail).raw, raw)

    def test_umlauts_in_either_encoding(self):
        headers = Headers.parse(b"A: M\xc3\xbcller\r\nA: M\xfcller\r\n")
        self.assertEqual(headers.get_all("A"), ["Müller", "Müller"])

    def test_message_id(self):
        for value in (b"<a.1@b>", b"\r\n <a.1@b>", b"<a.1@b> (added by b)"):
            self.assertEqual(Headers.parse(b"Message-Id: " + value).message_id, "<a.1@b>")
        self.assertEqual(Headers.parse(b"Message-ID: <Mime4j.0>").message_id, "<Mime4j.0>")

    def test_unsafe_message_id(self):
        for value in (
            b"",
            b"a@b",
            b"<a b>",
            b"<a\0>",
            b"<\xe4>",
            b"<a><b>",
            b"<%b>" % (b"a" * 984),
        ):
            self.assertIsNone(Headers.parse(b"Message-ID: " + value).message_id, value)

    def test_expires(self):
        headers = Headers.parse(b"Expires: Do., 5 M\xe4rz 2026 09:03:01 +0100\r\n")
        self.assertEqual(headers.expires, 1772697781)
        self.assertIsNone(Headers.parse(b"Expires: null\r\n").expires)
        self.assertIsNone(Headers.parse(b"").expires)

    def test_huge_fields(self):
        size = 1_000_000
        headers = Headers.parse(b"A: b" + b"\r\n c" * size + b"\r\n" + b"x" * size + b" " * size)
        self.assertEqual(headers.get("A"), "b" + " c" * size)

    @given(st.lists(st.sampled_from([b"A:", b"\r\n", b"\r", b"\n", b" ", b"x", b"\xff", b"\0"])))
    def test_raw_is_whole_fields_and_reads_the_same_again(self, pieces):
        headers = Headers.parse(b"".join(pieces))
        self.assertRegex(headers.raw, rb"\A([!-~]+ *:[^\r\n]*\r\n( [^\r\n]*\r\n)*)*\Z")
        self.assertEqual(Headers.parse(headers.raw + b"\r\nA: body"), headers)
