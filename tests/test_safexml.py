import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hypothesis import given
from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from kimfd.safexml import BadXML, parse
from tests.support.damage import damaged

SIZE = 8 * 1024 * 1024


class ParseTests(SynchronousTestCase):
    def cause(self, data, max_size=SIZE, **limits):
        return str(self.assertRaises(BadXML, parse, data, max_size=max_size, **limits))

    def test_encodings_and_predefined_entities(self):
        for encoding in ("utf-8", "utf-16", "iso-8859-1"):
            text = f'<?xml version="1.0" encoding="{encoding}"?><a>ä&amp;&#228;<![CDATA[<]]></a>'
            self.assertEqual(parse(text.encode(encoding), max_size=SIZE).text, "ä&ä<")

    def test_what_is_not_well_formed(self):
        for data in (b"", b"a", b"<a>", b"<a/><b/>", b"<p:a/>", b"<a>&x;</a>", b"<a>\xff</a>"):
            self.assertRegex(self.cause(data), "line 1", data)

    def test_a_comment_does_not_cut_a_value(self):
        self.assertEqual(parse(b"<a>12<!-- -->34</a>", max_size=SIZE).text, "1234")

    def test_nor_does_a_processing_instruction(self):
        self.assertIn("processing instruction", self.cause(b"<a>12<?x?>34</a>"))

    def test_no_dtd_in_any_encoding(self):
        secret = Path(self.mktemp()).resolve()
        secret.write_text("secret")
        laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
        for text in (
            "<!DOCTYPE a><a/>",
            f'<!DOCTYPE a SYSTEM "{secret.as_uri()}"><a/>',
            f'<!DOCTYPE a [<!ENTITY e SYSTEM "{secret.as_uri()}">]><a>&e;</a>',
            f'<!DOCTYPE a [<!ENTITY % e SYSTEM "{secret.as_uri()}"> %e;]><a/>',
            f'<!-- --><!DOCTYPE a [<!ENTITY e0 "ha">{laughs}]><a b="&e12;">&e12;</a>',
        ):
            for encoding in ("utf-8", "utf-16"):
                self.assertEqual(self.cause(text.encode(encoding)), "a DTD is not allowed")

    def test_each_limit_is_exact(self):
        data = b'<a xmlns="urn:a"><b c=""><d/></b><e/></a>'
        limits = {"max_size": len(data), "max_depth": 3, "max_nodes": 6}
        self.assertEqual(parse(data, **limits).tag, "{urn:a}a")
        for name, limit in limits.items():
            self.assertIn(f"than {limit - 1} ", self.cause(data, **limits | {name: limit - 1}))

    def test_floods(self):
        for data, cause in (
            (b"<a>" * 2_000_000, "nested"),
            (b"<a>" + b"<b/>" * 2_000_000 + b"</a>", "4000 children"),
            (b"<a>" + (b"<b>" + b"<c/>" * 999 + b"</b>") * 2000 + b"</a>", "200000 elements"),
            (b"<a %s/>" % b" ".join(b'a%d=""' % n for n in range(9999)), "64 attributes"),
            (b"<a %s/>" % b" ".join(b'xmlns:a%d="u"' % n for n in range(9999)), "64 attributes"),
            (b'<a xmlns="%s"/>' % (b"u" * 1_000_000), "namespace"),
        ):
            self.assertIn(cause, self.cause(data))

    def test_counting_keeps_nothing(self):
        data = b"<a>" + (b"<b>" + b"<c/>" * 999 + b"</b>") * 50 + b"</a>"
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        self.cause(data, max_nodes=20_000)
        self.assertLess(tracemalloc.get_traced_memory()[1], 100_000)

    def test_the_cause_is_short(self):
        self.assertLessEqual(len(self.cause(b"<%s></b>" % (b"a" * 40_000))), 300)

    def test_threads(self):
        def read(number):
            return int(
                parse(b"<a>%s<c>%d</c></a>" % (b"<b/>" * 500, number), max_size=SIZE)[-1].text
            )

        with ThreadPoolExecutor(4) as pool:
            self.assertEqual(list(pool.map(read, range(50))), list(range(50)))

    @given(damaged(b'<?xml version="1.0" encoding="UTF-8"?><a xmlns:p="u"><p:b c="d">e</p:b></a>'))
    def test_damage_is_bad_xml_or_still_xml(self, data):
        try:
            root = parse(data, max_size=SIZE)
        except BadXML as error:
            self.assertTrue(str(error))
        else:
            self.assertEqual(root.tag, etree.fromstring(data).tag)
