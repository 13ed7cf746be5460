"""What the commands' parsers share."""

import argparse


def some_of(names):
    def parse(text):
        if unknown := set(text.split(",")) - set(names):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is none of {', '.join(names)}")
        return list(dict.fromkeys(text.split(",")))

    return parse
