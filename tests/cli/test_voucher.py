import csv
import json
import subprocess
from contextlib import closing

from click.testing import CliRunner
from hypothesis import given
from twisted.trial.unittest import SynchronousTestCase

from kimfd import config
from kimfd.accounts import records, vouchers
from kimfd.accounts.address import Address
from kimfd.cli import main
from kimfd.store.errors import StoreFull
from tests.support.damage import damaged
from tests.support.hosts import ALICE, BOB, CAROL, DOMAIN, DORA, PASSWORD, scratch
from tests.support.sandboxes import BIN

CUSTOMERS = f"""\
Kundenliste Mai

KUNDEN-NR.;Name;Telematik-ID;KIM-Adresse;Gültig bis;Bemerkung;Passwort
007;Dr. Müller;1-20123456;{ALICE};31.12.2090;=1+1;
;;;;;;
 K-2 ;Klinik Süd;;;;;{PASSWORD}
""".encode("cp1252")


class VoucherCase(SynchronousTestCase):
    def setUp(self):
        self.new_host()

    def new_host(self):
        self.folder = scratch(self)
        self.file, self.out = self.folder / "kimfd.toml", self.folder / "letters.csv"
        host = f'[host]\nname = "mail.{DOMAIN}"\ndomains = ["{DOMAIN}"]\n'
        self.file.write_text(f'{host}[store]\nfolder = "store"\n')

    def voucher(self, *arguments, stdin=None):
        arguments = ["--config", self.file, "voucher", *arguments]
        return CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)

    def json(self, *arguments, stdin=None):
        result = self.voucher(*arguments, "--json", stdin=stdin)
        self.assertEqual(result.exit_code, 0, result.stderr)
        return json.loads(result.stdout)

    def assertFails(self, words, *arguments, stdin=None):
        before = self.json("list")
        result = self.voucher(*arguments, stdin=stdin)
        self.assertNotEqual(result.exit_code, 0)
        self.assertIn(words, result.stderr)
        self.assertEqual(self.json("list"), before)
        return result.stderr

    def write(self, work):
        with closing(config.load(self.file).store.engine.connect()) as store, store.writing() as tx:
            return work(tx)

    def assertOpens(self, reference_id, password):
        found = self.write(lambda tx: vouchers.find(tx, reference_id))
        self.assertTrue(vouchers.matches(found, password))
        for path in (self.folder / "store").glob("*.*"):
            self.assertNotIn(password.encode(), path.read_bytes())

    def letters(self):
        with self.out.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file, delimiter=";"))


class CommandTests(VoucherCase):
    def test_a_generated_password_is_shown_once(self):
        made = self.json("create", "--address", ALICE, "--telematik-id", "1-2", "--expires", "9d")
        self.assertOpens(made["reference_id"], made.pop("initial_password"))
        self.assertEqual((made["address"], made["telematik_id"]), (ALICE, "1-2"))
        self.assertEqual(self.json("list"), [made])
        self.assertRegex(self.voucher("list").stdout, f"unused +1-2 +{ALICE} +20")

    def test_a_chosen_password_is_not_shown(self):
        made = self.json("create", "K-1", "--ask-password", stdin=PASSWORD + "\r\n")
        self.assertIsNone(made["initial_password"])
        self.assertOpens("K-1", PASSWORD)

    def test_refusals(self):
        self.json("create", "K-1")
        for words, *arguments in [
            ("taken by a stored voucher (unused)", "k-1"),
            ("is empty", ""),
            ("must not be empty", "--telematik-id", ""),
            ("not a domain of this host", "--address", DORA),
            ("in the past", "--expires", "2020-01-01"),
            ("password is empty", "--ask-password"),
        ]:
            self.assertFails(words, "create", *arguments)

    def test_revoking_is_all_or_nothing_and_warns_of_use(self):
        self.json("import", "-", stdin="reference\nA\nB\nC")
        self.write(lambda tx: vouchers.redeem(tx, "B", 2**31))
        self.assertFails("there is no voucher 'D'", "revoke", "A", "D")
        self.assertIn("Warning: B was used at 2038", self.voucher("revoke", "a", "b").stderr)
        self.assertEqual([v["state"] for v in self.json("list")], ["revoked", "used", "unused"])

    def test_with_csv_the_password_is_in_a_private_file_only(self):
        self.assertIsNone(self.json("create", "K-1", "--csv", self.out)["initial_password"])
        self.assertEqual(self.out.stat().st_mode & 0o777, 0o600)
        for command in ("create", "list"):
            self.assertFails("File exists", command, "--csv", self.out)
        self.assertOpens("K-1", self.letters()[0]["initial_password"])

    def test_no_voucher_is_stored_whose_password_was_lost(self):
        self.assertFails("cannot create", "create", "--csv", self.folder / "missing" / "x.csv")
        for redirection in (">/dev/full", ">&-"):
            command = ["sh", "-c", f'"$0" -c "$1" voucher create {redirection}', BIN / "kimfd"]
            result = subprocess.run([*command, self.file], capture_output=True, timeout=60)
            self.assertNotEqual(result.returncode, 0)
            self.assertIn(b"no voucher was created", result.stderr)
        self.assertEqual(self.json("list"), [])

    def test_no_letters_are_left_for_vouchers_that_were_not_stored(self):
        def add(tx, voucher):
            raise StoreFull("the disk is full")

        self.patch(vouchers, "add", add)
        self.assertFails("no voucher was created", "create", "--csv", self.out)
        self.assertFalse(self.out.exists())


class ImportTests(VoucherCase):
    def summary(self, *arguments, stdin=None):
        fields = ("reference_id", "telematik_id", "address", "expires_at", "note")
        return [[v[field] for field in fields] for v in self.json(*arguments, stdin=stdin)]

    def test_from_a_customer_list_to_letters(self):
        self.json("import", "-", "--csv", self.out, "--expires", "2080-01-01", stdin=CUSTOMERS)
        self.assertEqual(
            self.summary("list"),
            [
                ["007", "1-20123456", ALICE, "2090-12-31T23:59:59Z", "=1+1"],
                ["K-2", None, None, "2080-01-01T23:59:59Z", None],
            ],
        )
        first, second = self.letters()
        self.assertEqual((first["reference_id"], first["Name"]), ("\t007", "Dr. Müller"))
        self.assertOpens("007", first["initial_password"])
        self.assertOpens("K-2", PASSWORD)
        self.assertNotIn(PASSWORD, str(second))

    def test_our_own_exports_can_be_read_back(self):
        expected = self.summary("import", "-", "--csv", self.out, stdin=CUSTOMERS)
        password, letters = self.letters()[0]["initial_password"], self.out
        self.json("list", "--csv", listed := self.folder / "list.csv")
        for file in (listed, letters):
            self.new_host()
            self.assertEqual(self.summary("import", file), expected)
        self.assertOpens("007", password)

    def test_every_bad_row_is_named_and_nothing_is_imported(self):
        self.json("create", "old", "--address", BOB)
        self.write(lambda tx: records.add(tx, Address(CAROL), "hash", None, 1))
        rows = {
            "GOOD;;": "the reference id GOOD is taken by line 2",
            "Old;;": "the reference id Old is taken by a stored voucher",
            f"a;;{ALICE.upper()}": f"{ALICE.upper()} is taken by line 2",
            f"b;;{BOB}": f"{BOB} is taken by voucher old",
            f"c;;{CAROL}": f"{CAROL} is taken by an account",
            f"d;;{DORA}": "b.kim.telematik is not a domain of this host",
            "e;;x@example.org": "the domain does not end in",
            ";1-2;": "the reference id is empty",
            "1,23E+11;;": "a spreadsheet has mangled the reference_id to 1,23E+11",
            "#NV;;": "a spreadsheet has mangled the reference_id",
            "f;1.2E+9;": "a spreadsheet has mangled the telematik_id",
            "g;Jan 20;": "a Telematik-ID is like",
            "h;;;01/02/2090": "the expiry '01/02/2090' is not like",
            "i;;;31.02.2090": "the expiry '31.02.2090' is not like",
            "j;;;;geheim": "the password is shorter",
            "k;;;;;\x1b[2J": "the note holds a control character",
            "l;;;;;one;two": "a cell has no column title",
            "Summe: 17 Kunden": "the row has one cell",
        }
        top = f"reference_id;telematik_id;address;expires_at;password;note\ngood;;{ALICE}\n"
        said = self.assertFails("bad rows: 18 of 19", "import", "-", stdin=top + "\n".join(rows))
        for line, cause in enumerate(rows.values(), 3):
            self.assertIn(f"\nline {line}: {cause}", said)
        self.assertNotIn("geheim", said)

    def test_the_list_of_bad_rows_is_bounded(self):
        said = self.assertFails("and 49 more", "import", "-", stdin="reference\n" + "x\n" * 150)
        self.assertEqual(len(said.splitlines()), 102)

    def test_files_that_are_no_customer_list(self):
        for content, words in {
            "": "found no header",
            "K-1;1-23": "found no header",
            "Kundennummer;Name": "no rows below the header",
            "Kundennummer;Vertragsnummer\n1;2": "columns 1 and 2 could both be the reference_id",
        }.items():
            self.assertFails(words, "import", "-", stdin=content)
        self.assertFails("No such file", "import", self.out)
        self.assertFails("there is no encoding", "import", "-", "--encoding", "hex")

    def test_a_vague_title_is_the_kim_address_only_if_it_holds_one(self):
        content = f"Kundennummer;reference_id;Adresse;E-Mail\n1;A;Weg 1;{ALICE}"
        result = self.voucher("import", "-", stdin=content)
        self.assertIn("not stored: 'Kundennummer', 'Adresse'", result.stderr)
        self.assertEqual(self.summary("list"), [["A", None, ALICE, None, None]])

    def test_the_first_of_several_notes_is_kept_on_one_line(self):
        doctor = "\N{WOMAN}\N{ZERO WIDTH JOINER}\N{STAFF OF AESCULAPIUS}"
        [made] = self.json("import", "-", stdin=f'Referenz;Notiz;Kommentar\nA;"{doctor}\nneu";x')
        self.assertEqual(made["note"], f"{doctor} neu")

    def test_forms_of_an_expiry(self):
        forms = {
            "1.2.90": "2090-02-01T23:59:59Z",
            "01.02.2090 8:30": "2090-02-01T08:30:00Z",
            "2090-02-01T08:30:00+01:00": "2090-02-01T07:30:00Z",
            "2090/02/01": "2090-02-01T23:59:59Z",
            "31.12.9999": "9999-12-31T23:59:59Z",
            "999999999999d": "9999-12-31T23:59:59Z",
        }
        content = "reference;valid until\n" + "".join(f"K{form};{form}\n" for form in forms)
        made = self.json("import", "-", stdin=content)
        self.assertEqual([each["expires_at"] for each in made], list(forms.values()))

    def test_a_garbled_list_is_imported_or_refused_whole(self):
        self.json("list")

        @given(damaged(CUSTOMERS.replace(PASSWORD.encode(), b"")))
        def check(data):
            result = self.voucher("import", "-", "--json", stdin=data)
            stored = self.write(lambda tx: tx.execute("DELETE FROM vouchers"))
            if result.exit_code:
                self.assertIn("nothing was imported", result.stderr)
            self.assertEqual(stored, len(json.loads(result.stdout or "[]")))

        check()
