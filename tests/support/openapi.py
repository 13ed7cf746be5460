"""Schemathesis's cases for an OpenAPI file, sent to a host on loopback.

A generated password or address would end every case at the door. So each case gets fresh, real
values in place of its valid ones, while whatever the generator made invalid stays as it is.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from urllib.parse import unquote

import attrs
import hypothesis
import requests
import schemathesis
from jsonschema_rs import Draft4Validator
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.core.failures import FailureGroup
from schemathesis.core.jsonschema import make_validator
from schemathesis.specs.openapi import checks
from schemathesis.transport.serialization import Binary
from twisted.internet.threads import deferToThread

from tests.support.clients import TIMEOUT
from tests.support.hosts import pki
from tests.support.needs import shared

SEED = 1
FUZZED = 12
"""Random cases for each operation: this many valid ones, and as many invalid ones."""

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
    checks.negative_data_rejection,
    checks.missing_required_header,
    checks.unsupported_method,
    checks.allow_header_conformance,
]

_TEXT = {"type": "string"}
_REFUSALS = ["400", "401", "403", "404", "405", "420", "422"]
_CONFIG = {
    "generation": {"with-security-parameters": False},
    "checks": {"negative_data_rejection": {"expected-statuses": _REFUSALS}},
}


@attrs.frozen
class Real:
    """Values with which an operation succeeds, once. All of `headers` are credentials."""

    path: dict = attrs.Factory(dict)
    headers: dict = attrs.Factory(dict)
    body: dict | None = None
    wrong: dict = attrs.Factory(dict)
    """For each header, a well-formed value that must not do."""


@attrs.frozen
class Excuse:
    """A known departure from a file. It covers one kind of failure, where `applies` says so."""

    reason: str
    failure: str
    applies: Callable
    """Gets the case and the response."""


@attrs.define
class Report:
    statuses: dict = attrs.Factory(lambda: defaultdict(Counter))
    """Of the generated cases, by operation."""
    violations: list = attrs.Factory(list)
    excused: set = attrs.Factory(set)


async def examine(file, url, prepare, excuses=(), identity=None):
    """`prepare` gets an operation's method and path, and returns a `Real` for one request."""
    path = shared("kim", "data", "openapi", file)
    schema = schemathesis.openapi.from_path(path, config=schemathesis.Config.from_dict(_CONFIG))
    schema.config.update(base_url=url)
    _leave_framing_to_the_client(schema.raw_schema)
    with closing(_session(url, identity)) as session:
        run = _Run(session, prepare, excuses)
        for operation in schema.get_all_operations():
            await run.credentials(operation.ok())
            await run.generated(operation.ok())
    return run.report


def faulty_fields(case):
    """The fields of a body that break its schema. None stands for the body as a whole."""
    body = case.operation.get_body_for_media_type(case.media_type)
    return _faulty(body.validation_schema, case.body) if body else set()


def _leave_framing_to_the_client(document):
    """One file lists Content-Length as a parameter. A made-up one would not frame the body."""
    for item in document["paths"].values():
        if parameters := item.get("post", {}).get("parameters"):
            parameters[:] = [each for each in parameters if each["name"] != "Content-Length"]


def _session(url, identity):
    """It has no adapter for any other address, such as the servers that the files name."""
    session = requests.Session()
    session.trust_env = False
    session.adapters.clear()
    session.mount(f"{url}/", requests.adapters.HTTPAdapter())
    session.cert = identity and (str(identity.cert), str(identity.key))
    return session


@attrs.frozen
class _Run:
    session: requests.Session
    prepare: Callable
    excuses: list
    report: Report = attrs.Factory(Report)

    async def credentials(self, operation):
        """Each one is left out and given wrong, in a request that otherwise succeeds.

        Schemathesis's own `ignored_auth` knows of no header but Authorization, and repeats a
        request whose voucher or one-time password is spent, so that it is refused anyway.
        """
        real = await self._real(operation)
        for name in real.headers:
            others = {key: value for key, value in real.headers.items() if key != name}
            for how, spoilt in [("missing", {}), ("wrong", {name: real.wrong[name]})]:
                status = await self._plain(operation, real, others | spoilt)
                if status not in (400, 401, 403, 404):
                    self.report.violations.append(f"{operation.label}: {status} with {how} {name}")
        if (status := await self._plain(operation, real, real.headers)) >= 300:
            self.report.violations.append(f"{operation.label}: {status} with real values")

    async def generated(self, operation):
        systematic, fuzzed = await deferToThread(_generate, operation)
        plan = [(case, _swap) for case in systematic]
        plan += [(case, _fill if number % 4 else _keep) for number, case in enumerate(fuzzed)]
        for generated, treat_body in plan:
            real = await self._real(operation)
            case = _made_real(generated, real, treat_body)
            status = await self._send(case)
            if case.method.lower() == operation.method:
                self.report.statuses[operation.label][status] += 1
            if status == 401 and _is_all_real(case, real):
                self.report.violations.append(f"{operation.label}: 401 for {_describe(case)}")

    def _real(self, operation):
        return self.prepare(operation.method.upper(), operation.path)

    def _plain(self, operation, real, headers):
        body = {}
        if real.body is not None:
            body = {"body": real.body, "media_type": operation.body[0].media_type}
        return self._send(operation.Case(path_parameters=real.path, headers=headers, **body))

    async def _send(self, case):
        response, failures = await deferToThread(self._exchange, case)
        for failure in failures:
            kind = type(failure).__name__
            fitting = [e for e in self.excuses if e.failure == kind and e.applies(case, response)]
            self.report.excused.update(excuse.reason for excuse in fitting)
            if not fitting:
                self.report.violations.append(
                    f"{case.method} {case.path}: {kind}: {failure.message}\n"
                    f"  sent {_describe(case)}\n"
                    f"  got {response.status_code} {response.content!r:.200}"
                )
        return response.status_code

    def _exchange(self, case):
        options = {"verify": str(pki().ca_bundle), "timeout": TIMEOUT, "allow_redirects": False}
        response = case.call(session=self.session, **options)
        void = [checks.negative_data_rejection] if _is_valid_as_a_form(case) else []
        try:
            case.validate_response(response, checks=CHECKS, excluded_checks=void)
        except FailureGroup as group:
            return response, group.exceptions
        return response, ()


def _is_valid_as_a_form(case):
    """A form has no types: an object in place of a string arrives as a string."""
    if case.media_type != "multipart/form-data" or not isinstance(case.body, dict):
        return False
    as_text = case.body | dict.fromkeys(faulty_fields(case) & case.body.keys(), "")
    return not _faulty(case.operation.body[0].validation_schema, as_text)


def _describe(case):
    headers = {name: f"{value!s:.60}" for name, value in case.headers.items()}
    return f"{case.path_parameters} {headers} {case.body!r:.900}"


def _generate(operation):
    """The cases of the coverage phase, which breaks one rule at a time, and random ones."""
    schema, fuzzed = operation.schema, []
    systematic = schema.iter_coverage_cases(
        operation, generation_modes=list(GenerationMode), generation_config=schema.config.generation
    )
    kinds = [parameter.definition["schema"] for parameter in operation.iter_parameters()]
    can_be_invalid = operation.body or any(kind != _TEXT for kind in kinds)
    for mode in GenerationMode if can_be_invalid else [GenerationMode.POSITIVE]:

        @hypothesis.seed(SEED)
        @hypothesis.settings(max_examples=FUZZED, phases=[hypothesis.Phase.generate])
        @hypothesis.given(operation.as_strategy(generation_mode=mode))
        def collect(case):
            fuzzed.append(case)

        collect()
    return list(systematic), fuzzed


def _made_real(generated, real, treat_body):
    """Valid values replace valid ones, in place, so that the generator's verdict stands."""
    case, operation = generated.derive(), generated.operation
    case.freeze_metadata()
    path = {name: unquote(str(value)) for name, value in case.path_parameters.items()}
    faulty = _faulty(operation.path_parameters.validation_schema, path)
    case.path_parameters.update(_fill({}, real.path, faulty))
    faulty = _faulty(operation.headers.validation_schema, dict(case.headers))
    case.headers.update(_fill({}, real.headers, faulty))
    if isinstance(case.body, dict) and real.body:
        case.body.update(treat_body(case.body, real.body, faulty_fields(case)))
    return case


def _is_all_real(case, real):
    body = case.body if isinstance(case.body, dict) else {}
    parts = [(case.path_parameters, real.path), (case.headers, real.headers), (body, real.body)]
    return all(sent.get(name) == part[name] for sent, part in parts for name in part or ())


def _fill(generated, real, faulty):
    return generated | {name: value for name, value in real.items() if name not in faulty}


def _swap(generated, real, faulty):
    """What the generator has left out stays out."""
    return _fill(generated, real, faulty | (real.keys() - generated.keys()))


def _keep(generated, real, faulty):
    return generated


def _faulty(schema, value):
    value = json.loads(json.dumps(value, default=_as_text))
    return {
        error.instance_path[0] if error.instance_path else getattr(error.kind, "property", None)
        for error in make_validator(schema, Draft4Validator).iter_errors(value)
    }


def _as_text(value):
    return "" if isinstance(value, Binary | bytes) else None
