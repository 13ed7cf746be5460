from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.errors import Code, Refused


class RefusedTests(SynchronousTestCase):
    def test_names_the_code(self):
        refusal = Refused(Code.CERT_REVOKED, "since noon")
        self.assertEqual(str(refusal), "1047 CERT_REVOKED: since noon")

    def test_without_a_code_it_is_the_reason_on_one_line(self):
        self.assertEqual(str(Refused(None, "one\r\ntwo\u2028three")), "one two three")
