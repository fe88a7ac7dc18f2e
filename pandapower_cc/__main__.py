"""The command line: `python -m pandapower_cc GRID`, or `pandapower-cc GRID`."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import pandapower_cc as cc
from pandapower_cc.cli.flags import parser
from pandapower_cc.cli.jobs import run

NO_SOLUTION, BAD_INPUT, NO_BACKEND, INTERRUPTED = 1, 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(arguments))
    if hasattr(sys.stdout, "reconfigure"):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="replace")
    logging.basicConfig(format="note: %(message)s")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cc.ShortfallWarning)
            warnings.simplefilter("always", cc.InputWarning)
            warnings.showwarning = _show_warning
            run(**options)
    except cc.InputError as error:
        return _fail(error, BAD_INPUT)
    except cc.CCOPFNotConverged as error:
        return _fail(error, NO_SOLUTION)
    except cc.BackendUnavailable as error:
        return _fail(error, NO_BACKEND)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(error: object, code: int) -> int:
    print(f"error: {error}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(main())
