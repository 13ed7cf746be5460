"""What follows from an attempt: each recipient is done, is reported as failed, or waits."""

from collections.abc import Sequence

import attrs

from kimfd.mail.delivery import Delivery
from kimfd.mail.dsn import Action, Outcome
from kimfd.mail.relay import queue
from kimfd.mail.relay.queue import Entry
from kimfd.mail.settings import RelaySettings
from kimfd.mail.trace import Kind

FIRST_GAP = 30
"""The gaps double from here, so four tries fall within gemSpec_Perf's 10 minutes."""


def gap(attempts: int, settings: RelaySettings) -> int:
    """The wait after `attempts` failed tries."""
    return min(FIRST_GAP << min(attempts - 1, 20), settings.retry_interval)


def settle(
    delivery: Delivery,
    entry: Entry,
    outcomes: Sequence[Outcome],
    settings: RelaySettings,
    patient_until: int = 0,
) -> None:
    """`outcomes` has one for each recipient. DELIVERED means that the peer reports from here on."""
    mail, now = entry.mail, delivery.now
    deadline = max(mail.arrived_at + settings.retry_period, patient_until)
    if now >= deadline:
        outcomes = [_given_up(o) if o.action is Action.DELAYED else o for o in outcomes]
    waiting = [o for o in outcomes if o.action is Action.DELAYED]
    news = [o for o in outcomes if o.action in (Action.FAILED, Action.RELAYED)]
    overdue = now >= mail.arrived_at + settings.delay_report_after
    if overdue and not entry.delay_reported:
        news += [attrs.evolve(outcome, retry_until=deadline) for outcome in waiting]
    known = {(setback.recipient, setback.status) for setback in entry.setbacks}
    repeated = set()  # the log has each try; the trace has each change
    for outcome in outcomes:
        delivery.note(mail, outcome.recipient, *_result(outcome))
        if outcome.action is Action.DELAYED and (outcome.recipient, outcome.status) in known:
            repeated.add(delivery.events[-1])
    delivery.report(mail, news)
    delivery.write_trace(but=repeated)
    if waiting:
        due_at = min(now + gap(entry.attempts + 1, settings), deadline)
        queue.reschedule(delivery.tx, entry, waiting, due_at, overdue)
    else:
        queue.remove(delivery.tx, entry)


def drop(delivery: Delivery, entry: Entry, settings: RelaySettings) -> None:
    cause = "554 5.3.0 Dropped from the queue by the operator"
    dropped = [Outcome(r, Action.FAILED, "5.3.0", cause) for r in entry.mail.envelope.recipients]
    settle(delivery, entry, dropped, settings)


def _given_up(outcome: Outcome) -> Outcome:
    return attrs.evolve(outcome, action=Action.FAILED, status="4.4.7")


def _result(outcome: Outcome) -> tuple[Kind, str]:
    if outcome.action in (Action.DELIVERED, Action.RELAYED):
        return Kind.RELAYED, f"to {outcome.remote_host}"
    return Kind(outcome.action.value), f"({outcome.status}): {outcome.diagnostic}"
