"""The `jaxocba` command.

Each subcommand is a module with `configure(parser)`, which adds its flags, and `run(args)`, which
returns the text to print. The module's docstring is the subcommand's help. The other modules hold
what several subcommands share. Only the answer goes to standard output.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

import jax

import jaxocba
from jaxocba._xla import cache
from jaxocba.cli import analyse, check, compare, estimate, psa, select, sweep
from jaxocba.cli.parser import Parser
from jaxocba.core.cautions import collecting
from jaxocba.core.status import SimulationError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_BAD_PATH = FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, which are those of the process by default.

    Returns:
        The exit code: 0 for an answer, 1 if a simulator or the system failed, 2 for bad input, and
        130 after an interrupt. Flags that cannot be parsed raise `SystemExit`, as in `argparse`.
    """
    parser = Parser(prog="jaxocba", description=jaxocba.__doc__)
    parser.add_argument("--version", action="version", version=jaxocba.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (estimate, select, analyse, psa, compare, sweep, check):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    args.arguments = sys.argv[1:] if arguments is None else list(arguments)
    if args.out is not None:
        args.out = args.out.absolute()  # A model may change the working directory.
    try:
        with _stdout_to_stderr(), warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"jaxocba: {text}", file=sys.stderr)
            with cache.switched_on(), collecting() as args.cautions:
                answer = args.run(args)
    except SimulationError as error:
        return _fail(error, FAILED)
    except (ValueError, TypeError, MemoryError, ImportError, *_BAD_PATH) as error:
        return _fail(error, BAD_INPUT)
    except OSError as error:
        return _fail(error, FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    if jax.process_index() == 0:
        # On Windows, redirected output uses a code page, which may lack some of the characters.
        encoding = sys.stdout.encoding or "utf-8"
        print(answer.encode(encoding, errors="backslashreplace").decode(encoding))
    return 0


def _fail(reason: object, code: int) -> int:
    print(f"jaxocba: {reason}", file=sys.stderr)
    return code


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for the answer, whatever models, workers and libraries print."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
