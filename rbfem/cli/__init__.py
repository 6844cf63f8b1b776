"""The `rbfem` command: thin commands over the API. Each imports what it needs when it runs."""

import os
import sys

import click

from rbfem import __version__
from rbfem.cli import info, price, train
from rbfem.cli.console import abort_other_ranks, fail, is_first_rank
from rbfem.problem.errors import RbfemError

_INTERRUPTED, _PIPE_CLOSED = 130, 141


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="rbfem")
def command() -> None:
    """Price European and American options with certified reduced basis methods."""


for each in (price.price, train.train, info.info):
    command.add_command(each)


def main() -> None:
    try:
        with command.make_context("rbfem", sys.argv[1:]) as context:
            command.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        if is_first_rank():
            error.show()
        sys.exit(error.exit_code)
    except BrokenPipeError:
        # Python would complain once more when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_PIPE_CLOSED)
    except KeyboardInterrupt:
        abort_other_ranks(_INTERRUPTED)
        sys.exit(_INTERRUPTED)
    except (RbfemError, OSError, MemoryError) as error:
        fail(f"error: {str(error) or 'out of memory'}")
    except Exception:
        sys.excepthook(*sys.exc_info())
        abort_other_ranks(1)
        sys.exit(1)
