import codecs
import csv
import io
import unicodedata

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.cli import spreadsheet
from kimfd.cli.spreadsheet import Unreadable
from tests.support.damage import damaged

TABLE = [["id", "name"], ["007", 'Müller; Söhne, "Süd"'], ["K-2", "Weiß €"]]
TEXT = 'id;name\r\n007;"Müller; Söhne, ""Süd"""\r\nK-2;Weiß €\r\n'


def read(data, encoding=None):
    data = data.encode() if isinstance(data, str) else data
    return spreadsheet.read(data, lambda cells: "id" in cells, encoding)


def cells(data, encoding=None):
    return [row.cells for row in read(data, encoding)]


class ReadTests(SynchronousTestCase):
    def assertUnreadable(self, data, words):
        self.assertIn(words, str(self.assertRaises(Unreadable, read, data)))

    def test_delimiters_and_encodings(self):
        for delimiter in ";,\t|":
            output = io.StringIO()
            csv.writer(output, delimiter=delimiter).writerows(TABLE)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
                for top in ("", f"sep={delimiter}\r\n", 'Kunden, Stand "Mai"; 2026\r\n\r\n'):
                    self.assertEqual(cells((top + output.getvalue()).encode(encoding)), TABLE)

    def test_untidy_files(self):
        for content in (
            TEXT.replace("\r\n", "\r"),
            TEXT.replace("\r\n", "\n;\n \n").rstrip(),
            TEXT.replace("\r\n", "  \r\n").replace("007;", " 007\N{NO-BREAK SPACE};  "),
            TEXT.replace("007", '="007"'),
            TEXT + "\x1a",
            unicodedata.normalize("NFD", TEXT),
        ):
            self.assertEqual(cells(content), TABLE)

    def test_rows_know_their_lines(self):
        rows = read('sep=;\nTitel\n\nid;name\n1;"two\nlines"\n\n2;x')
        self.assertEqual([row.line for row in rows], [4, 5, 8])

    def test_other_code_pages_are_not_guessed(self):
        for encoding in ("cp850", "mac-roman"):
            data = "id;name\n1;Söhne".encode(encoding)
            self.assertUnreadable(data, "line 2: a character is damaged or")
            self.assertEqual(cells(data, encoding)[1], ["1", "Söhne"])

    def test_what_is_no_table(self):
        self.assertUnreadable(TEXT.encode() + b"3;K\xf6ln", "line 4: a character")
        self.assertUnreadable(codecs.BOM_UTF8 + b"id\nK\xf6ln", "line 2: a character")
        self.assertUnreadable("id\n1\0", "line 2: a character")
        self.assertUnreadable('id;name\n1;"open\n2;x\n', "line 2: a quote")
        self.assertUnreadable('id;name\n1;"open\n2;"x"\n', "line 2: a quote")
        self.assertUnreadable(b"PK\x03\x04", "save it as CSV")
        self.assertEqual((read(""), read("a;b\n1;2")), ([], []))

    def test_size_is_bounded(self):
        self.assertUnreadable(bytes(spreadsheet.MAX_SIZE + 1), "larger than 16 MB")
        self.patch(spreadsheet, "MAX_ROWS", 2)
        self.assertEqual(cells(TEXT), TABLE)
        self.assertUnreadable(TEXT + "3;x", "more than 2 rows")

    @given(st.sampled_from(["utf-8", "utf-16"]).flatmap(lambda name: damaged(TEXT.encode(name))))
    def test_a_garbled_file_gives_rows_or_a_cause(self, data):
        try:
            lines = [row.line for row in read(data)]
        except Unreadable as error:
            self.assertRegex(str(error), r"^line \d+: ")
        else:
            self.assertEqual(lines, sorted(set(lines)))


class WriteTests(SynchronousTestCase):
    def test_the_form_is_german_excels(self):
        written = spreadsheet.write([["id", "ä"], ["K-1", None]])
        self.assertEqual(written, codecs.BOM_UTF8 + '"id";"ä"\r\n"K-1";""\r\n'.encode())

    def test_what_would_be_computed_or_converted_stays_text(self):
        for cell in ("=A1", "+x", "-x", "@x", "007", "1-20", "1E5", "3. März", "MAR1", "wahr"):
            self.assertEqual(spreadsheet.write([[cell]]).decode("utf-8-sig"), f'"\t{cell}"\r\n')

    @given(st.lists(st.text('aE0=+-@;,"| ä\n', min_size=1).map(str.strip), min_size=2, max_size=2))
    def test_it_can_be_read_back(self, row):
        table = [["id", "a", "b"], ["1", *row]]
        self.assertEqual(cells(spreadsheet.write(table)), table)
