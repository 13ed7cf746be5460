"""The rules that divide one series by another, where labels that differ would mean silence."""

import yaml
from twisted.trial.unittest import TestCase

from tests.ops.test_monitoring import RULES
from tests.support.clients import run
from tests.support.hosts import scratch
from tests.support.needs import program

# For each series, its growth a minute when all is well, and when it is not.
CASES = {
    "KimfdOCSPFailing": {
        'kimfd_ocsp_checks_total{outcome="no_answer"}': (1, 30),
        'kimfd_ocsp_checks_total{outcome="good"}': (50, 20),
        'kimfd_ocsp_checks_total{outcome="cached"}': (900, 900),
    },
    "KimfdDirectoryFailing": {
        'kimfd_directory_calls_total{outcome="unavailable"}': (0, 5),
        'kimfd_directory_calls_total{outcome="answered"}': (5, 0),
    },
    "KimfdHandshakesRefused": {
        'kimfd_connection_attempts_total{port="smtp",outcome="certificate_refused"}': (5, 60),
        'kimfd_connection_attempts_total{port="smtp",outcome="admitted"}': (60, 5),
    },
    "KimfdRelaySlow": {
        'kimfd_relay_seconds_bucket{le="600.0"}': (100, 80),
        "kimfd_relay_seconds_count": (100, 100),
    },
    "KimfdReactorLagging": {
        "kimfd_reactor_lag_seconds_sum": (1, 30),
        "kimfd_reactor_lag_seconds_count": (240, 120),
    },
}


def scenario(alert, series, bad):
    firing = f'count(ALERTS{{alertstate="firing",alertname="{alert}"}}) or vector(0)'
    expected = [{"labels": "{}", "value": bad}]
    return {
        "interval": "1m",
        "input_series": [{"series": s, "values": f"0+{n[bad]}x30"} for s, n in series.items()],
        "promql_expr_test": [{"expr": firing, "eval_time": "30m", "exp_samples": expected}],
    }


class AlertTests(TestCase):
    async def test_they_fire_in_trouble_and_only_then(self):
        tests = [scenario(*case, bad) for case in CASES.items() for bad in (0, 1)]
        file = scratch(self) / "tests.yml"
        file.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": tests}))
        result = await run(program("promtool", "prometheus"), "test", "rules", file)
        self.assertEqual(result.returncode, 0, result.stdout)
