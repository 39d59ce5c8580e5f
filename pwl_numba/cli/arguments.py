"""The commands and their flags."""

import argparse
import contextlib
from typing import Any, NoReturn

import pwl_numba
from pwl_numba.cli import console
from pwl_numba.compression.base import METHODS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.note(f"error: {message}; see {self.prog} --help")
        self.exit(2)


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or not text.isascii() or text.isalnum() or text in '"+-.\r\n':
        raise argparse.ArgumentTypeError("give one punctuation mark, 'tab' or 'space'")
    return text


def _count(text: str) -> int:
    if not (number := float(text)).is_integer() or number < 1:
        raise argparse.ArgumentTypeError("give a whole number of at least 1")
    return int(number)


def _condition(text: str) -> tuple[str, str]:
    with contextlib.suppress(UnicodeError):  # an ASCII locale leaves other bytes undecoded
        text = text.encode(errors="surrogateescape").decode()
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError("give NAME=VALUE")
    return name.strip(), " ".join(value.split())


def _group(text: str) -> tuple[str, list[str]]:
    if "=" not in text:
        raise argparse.ArgumentTypeError("give NAME=COLUMN+COLUMN")
    name, members = _condition(text)
    return name, [member.strip() for member in members.split("+")]


def _add_file(command: argparse.ArgumentParser, is_optional: bool = False) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if is_optional else None,
        help="text, NumPy, Parquet, Feather or a workbook, packed or not; - for standard input",
    )
    add = command.add_argument_group("reading the file").add_argument
    add("--delimiter", type=_delimiter, metavar="CHAR", help="what separates columns")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--encoding", help="the text's encoding, such as cp1250")
    add("--header-line", type=int, metavar="N", help="the line of the column names; 0 for none")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--totals",
        choices=["drop", "keep"],
        help="what to do with rows, or --joint columns, that look like totals",
    )
    add("--quotes", choices=["ignore", "keep"], help="whether quotes enclose fields")
    add("--dash-is-zero", action="store_true", help="read a lone dash as 0")
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    add("--by", help="make one distribution for each value of a column", **names)
    names["metavar"] = "NAME=VALUE"
    add("--where", type=_condition, help="keep only such rows", **names)


def _add_reading(command: argparse.ArgumentParser, is_optional: bool = False) -> None:
    _add_file(command, is_optional)
    add = command.add_argument_group("choosing the sample").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="a name or a number from 1; may be repeated",
    )
    add("--weights", metavar="NAME", help="the column of weights")
    add(
        "--skip-invalid",
        action="store_true",
        help="leave out empty cells and those that are not numbers",
    )
    add = command.add_argument_group("tables of events").add_argument
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    add("--period", help="the column of periods; may be repeated, as for year and sample", **names)
    add("--periods", type=_count, metavar="N", help="how many were simulated, with or without loss")
    add("--samples", type=_count, metavar="N", help="samples of each period, in an ORD table")
    add("--occurrence", action="store_true", help="take a period's largest loss, not its total")


def _add_rated_events(command: argparse.ArgumentParser) -> None:
    _add_file(command)
    command.set_defaults(column=[], quantile=[])
    add = command.add_argument_group("columns, if their names do not say").add_argument
    for name, text in (
        ("rate", "annual rate"),
        ("mean", "mean loss"),
        ("exposure", "greatest loss"),
    ):
        add(f"--{name}", nargs=1, default=[], metavar="NAME", help=f"each event's {text}")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--sd", metavar="NAME", help="its standard deviation; several are added up", **repeated)
    add = command.add_argument
    add("--cap-sd", action="store_true", help="lower deviations that no beta variable can have")
    add(
        "--return-period",
        type=float,
        metavar="T",
        help="report this one; may be repeated",
        **repeated,
    )
    add("--rtol", type=float, default=1e-4, metavar="E", help="the relative error (default: 1e-4)")
    add("-o", "--output", metavar="OUT", help="store the model as JSON")
    add("--plot", metavar="PNG", help="draw both curves")


def _add_bound(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--metric", choices=["tvar", "wasserstein"], help="what to bound (default: tvar)"
    )
    add = command.add_mutually_exclusive_group().add_argument
    add(
        "--accuracy",
        type=float,
        metavar="E",
        help="the relative TVaR error (default: 0.001), "
        "or for wasserstein a share of the sampling error (0.1)",
    )
    add("--absolute", type=float, metavar="E", help="a Wasserstein bound in the sample's units")
    add = command.add_argument
    add("--quantile-accuracy", type=float, metavar="Q", help="also bound the error of every VaR")
    repeated: dict[str, Any] = {"type": float, "action": "append", "default": []}
    add(
        "--quantile",
        metavar="P",
        help="keep VaR and TVaR exact here too; may be repeated",
        **repeated,
    )
    add("--return-period", metavar="T", help="keep this return level exact", **repeated)


def parser() -> argparse.ArgumentParser:
    """Return the parser."""
    main = _Parser(prog="pwl-numba", description="Compress loss samples with a guaranteed error.")
    main.add_argument("--version", action="version", version=pwl_numba.__version__)
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    add("demo", "simulate a million years of a reinsurance treaty and compress them")
    compress = add("compress", "compress each column of numbers in a file")
    _add_reading(compress)
    _add_bound(compress)
    compress.add_argument("--method", choices=METHODS, default="fast", help="default: fast")
    compress.add_argument(
        "--no-usual-levels",
        action="store_true",
        help=f"do not keep VaR at {', '.join(map(str, pwl_numba.USUAL_LEVELS))}",
    )
    compress.add_argument(
        "--joint", action="store_true", help="keep the columns together, to allocate their total"
    )
    compress.add_argument(
        "--group",
        type=_group,
        action="append",
        default=[],
        metavar="NAME=A+B",
        help="with --joint, keep the sub-total of these columns too; may be repeated",
    )
    compress.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="store the result: JSON, or a .csv table; - for standard output",
    )
    events = add("events", "compute both exceedance curves of a table of events with rates")
    _add_rated_events(events)
    simulate = add("simulate", "write simulated years of a stored model to CSV or Parquet")
    simulate.add_argument("stored", metavar="MODEL", help="a stored model")
    simulate.add_argument("--years", type=_count, required=True, metavar="N", help="how many")
    simulate.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    simulate.add_argument("-o", "--output", required=True, metavar="FILE", help=".csv or .parquet")
    show = add("show", "describe a stored result or model")
    verify = add(
        "verify",
        "check a stored result against its sample, or a model against its stored figures; "
        "exit with 1 on a breach",
    )
    for command in (show, verify):
        command.add_argument("stored", metavar="OUT", help="a stored result")
    _add_reading(verify, is_optional=True)
    _add_bound(verify)
    for command in (compress, show):
        command.add_argument(
            "--plot", metavar="PNG", help="draw the cdf, its tail and the return levels"
        )
        command.add_argument(
            "--confidence",
            type=float,
            nargs="?",
            const=0.95,
            metavar="LEVEL",
            help="add confidence intervals for the simulated law (default level: 0.95)",
        )
    for command in (compress, events, show, verify):
        command.add_argument("--json", action="store_true", help="print JSON, not text")
    add("precompile", "compile every kernel now, as for a container image")
    return main
