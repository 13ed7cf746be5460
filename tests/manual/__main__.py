"""Write the pages that come from the code."""

from tests.manual import commands, configuration
from tests.support.needs import PROJECT

(PROJECT / "docs" / "commands.md").write_text(commands.render())
(PROJECT / "docs" / "configuration.md").write_text(configuration.render())
