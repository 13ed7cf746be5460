"""Read delivery reports with the standard library's parser."""

import email
import email.policy


class Report:
    def __init__(self, raw):
        self.header = email.message_from_bytes(raw, policy=email.policy.default)
        text, status, self.original = self.header.iter_parts()
        self.text = text.get_content()
        self.message, *blocks = status.get_payload()
        self.blocks = {block["Final-Recipient"].removeprefix("rfc822; "): block for block in blocks}


def results(mails):
    """What the reports say, in order: recipient, action and status."""
    blocks = [item for mail in mails for item in Report(mail).blocks.items()]
    return [(address, block["Action"], block["Status"]) for address, block in blocks]


def report_fields(raw):
    """The fields of a report on one recipient: names in lower case, no space after a ";"."""
    report = Report(raw)
    [block] = report.blocks.values()
    fields = [*report.message.items(), *block.items()]
    return {name.lower(): str(value).replace("; ", ";") for name, value in fields}
