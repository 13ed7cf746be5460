"""Each target on its seeds and on a few damaged copies, without atheris."""

from twisted.trial.unittest import SynchronousTestCase

from tests.fuzz import NAMES, load


class TargetTests(SynchronousTestCase):
    def check(self, name):
        target = load(name)
        seeds = target.seeds()
        self.assertEqual(target.OUTCOMES - set(map(target.check, seeds)), set())
        for seed in seeds:
            for place in range(1, len(seed), len(seed) // 4 + 1):
                target.check(seed[:place] + seed[place + 1 :])


for _name in NAMES:
    setattr(TargetTests, f"test_{_name}", lambda self, name=_name: self.check(name))
