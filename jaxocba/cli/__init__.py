"""The `jaxocba` command."""

import argparse
import sys
from collections.abc import Sequence

import jaxocba
from jaxocba.cli import compare, estimate
from jaxocba.status import SimulationError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    parser = argparse.ArgumentParser(prog="jaxocba", description=jaxocba.__doc__)
    parser.add_argument("--version", action="version", version=jaxocba.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (estimate, compare):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    try:
        args.run(args)
    except SimulationError as error:
        return _fail(error, FAILED)
    except (ValueError, TypeError, MemoryError, OSError) as error:
        return _fail(error, BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    return 0


def _fail(reason: object, code: int) -> int:
    print(f"jaxocba: {reason}", file=sys.stderr)
    return code
