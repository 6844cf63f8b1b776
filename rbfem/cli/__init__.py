"""The `rbfem` command: thin commands over the API. Each imports what it needs when it runs."""

import io
import os
import sys

import click

from rbfem import __version__
from rbfem.cli import calibrate, info, petsc_options, price, study, train
from rbfem.cli.console import abort_other_ranks, fail
from rbfem.problem.errors import RbfemError

_INTERRUPTED, _PIPE_CLOSED = 130, 141


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=petsc_options.HELP,
)
@click.version_option(__version__, prog_name="rbfem")
def command() -> None:
    """Price European and American options with certified reduced basis methods."""


for each in (price.price, calibrate.calibrate, train.train, info.info, study.study):
    command.add_command(each)
for each in (price.price, calibrate.calibrate, train.train, study.study):
    each.epilog = f"{each.epilog or ''}\n\n{petsc_options.HELP}".lstrip("\n")


def main() -> None:
    try:
        arguments, options = petsc_options.split(command, sys.argv[1:])
        petsc_options.hand_over(options)
        with command.make_context("rbfem", arguments) as context:
            command.invoke(context)
        petsc_options.report_unused(options)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        message = io.StringIO()
        error.show(message)
        fail(message.getvalue().rstrip("\n"), error.exit_code)
    except BrokenPipeError:
        # Python would complain once more when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_PIPE_CLOSED)
    except KeyboardInterrupt:
        abort_other_ranks(_INTERRUPTED)
        sys.exit(_INTERRUPTED)
    except SystemExit as request:
        # From a user's own model file, perhaps on this rank alone.
        fail(f"error: the run was ended by sys.exit({request.code!r})")
    except (RbfemError, OSError, MemoryError) as error:
        fail(f"error: {str(error) or 'out of memory'}")
    except Exception:
        sys.excepthook(*sys.exc_info())
        abort_other_ranks(1)
        sys.exit(1)
