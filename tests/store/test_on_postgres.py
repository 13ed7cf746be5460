"""Some tests of each service, once more on PostgreSQL. KIMFD_TEST_ENGINE=postgres runs them all."""

import importlib

from twisted.trial.runner import TestSuite

from tests.support import postgres

CHOSEN = """
mail.test_delivery.ReportTests.test_unknown_and_deregistered_recipients
mail.test_delivery.OutOfOfficeTests.test_one_reply_for_each_sender_interval_and_notice
mail.test_delivery.RetentionTests.test_a_deregistered_mailbox_goes_after_a_month_and_only_hashes_stay
mail.test_relay.SetbackTests.test_each_recipient_has_its_own_fate
mail.test_relay.RestartTests.test_a_restart_resumes_at_once
kas.test_api.RoundTripTests.test_expiry_is_capped_by_the_accounts_time_to_live
kas.test_api.RefusalTests.test_parallel_uploads_cannot_overrun_the_quota
accounts.test_login.LoginTests.test_the_wait_outlasts_a_restart
accounts.test_vouchers.StoreTests.test_spent_vouchers_are_forgotten
accountmanager.test_certificates.DeskTests.test_the_record_outlives_the_account_until_it_expires
accountmanager.test_life.Version24Tests.test_a_whole_life
accountmanager.test_life.Version24Tests.test_only_the_newest_one_time_password_works_once_and_for_a_week
epa.test_authn.RenewalTests.test_once_even_in_parallel_and_after_a_restart
epa.test_authz_keys.KeyTests.test_an_institution_gets_its_own_key_until_that_is_deleted
epa.test_devices.LifeTests.test_the_sweep_leaves_only_the_audit_entries
epa.test_devices.PermitTests.test_a_new_link_leaves_the_old_one_its_time
epa.test_environment.StampTests.test_a_store_stays_with_its_first_environment
epa.test_notifications.SendingTests.test_two_hosts_send_each_mail_once
"""


def testSuite():
    suite = TestSuite()
    for line in CHOSEN.split():
        module, name, method = line.rsplit(".", 2)
        case = getattr(importlib.import_module(f"tests.{module}"), name)
        suite.addTest(type(name, (postgres.OnPostgres, case), {"__module__": __name__})(method))
    return suite
