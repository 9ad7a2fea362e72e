"""The commands and their options. Nothing heavy is imported here, so that --help is instant."""

import argparse
from collections.abc import Callable

from jwc import __version__

_EPILOG = "exit status: 0 success, 1 bad file, data or model, 2 bad usage, 3 a fit did not converge"


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number, {least} or more, not {text!r}")
        return int(text)

    return convert


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a name and a number, as in shape=2, not {text!r}")


def _times(text: str) -> list[float]:
    try:
        return [int(part) if part.strip().isdecimal() else float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers, as in 13,26,52, not {text!r}") from None


def _exposure(text: str) -> None:
    raise argparse.ArgumentTypeError("use --time, with --stationary if it should scale the mean count in every family")


def _file_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS, or a zip of one; - for standard input"
    )
    group = command.add_argument_group("reading the file")
    group.add_argument("--encoding", help="such as cp1252, if the file does not say")
    group.add_argument("--delimiter", help="a character, tab or space")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--sheet", help="an Excel sheet's name or number")
    group.add_argument("--factor", action="append", default=[], metavar="COL", help="read a column as categories")


def _model_options(command: argparse.ArgumentParser, several: bool = False) -> None:
    """`several` is for a command that fits more than one model."""
    _file_options(command)
    command.add_argument("formula", metavar="FORMULA", help='such as "children ~ german + age_marriage"')
    command.add_argument("--json", action="store_true", help="print one JSON object")
    group = command.add_argument_group("the model")
    group.add_argument("--time", metavar="COL", help="the length of each row's window")
    group.add_argument("--exposure", type=_exposure, help=argparse.SUPPRESS)
    group.add_argument("--stationary", action="store_true", help="windows open at a random moment, not at an event")
    group.add_argument("--weights", metavar="COL", help="frequencies, unless --weight-type says otherwise")
    group.add_argument("--weight-type", choices=("frequency", "sampling"), help="sampling is for a survey's weights")
    group.add_argument("--absorb", action="append", metavar="COL", help="an effect for each level; may be repeated")
    group.add_argument(
        "--fixed", action="append", type=_assignment, metavar="NAME=X", help="hold a parameter; may be repeated"
    )
    group.add_argument("--method", choices=("table", "series"), default="table", help="series sums the paper's series")
    group.add_argument("--offset", metavar="COL", help="added to log(rate)")
    group.add_argument("--shape", metavar="FORMULA", help='for log(shape), such as "~ religion"')
    group.add_argument("--r", metavar="FORMULA", help="for log(r)")
    group.add_argument("--inflation", metavar="FORMULA", help="for the log-odds of an extra zero")
    group.add_argument("--hurdle", metavar="FORMULA", help="for the log-odds of a zero")
    group.add_argument("--censored", metavar="K|COL", help='a count that means "K or more", or a column of flags')
    group.add_argument("--min-count", type=_whole(0), default=0, metavar="K", help="the least count that could be seen")
    group.add_argument("--max-count", type=_whole(1), metavar="K", help="the largest count that could be seen")
    group.add_argument("--groups", metavar="COL", help="units whose rows share a frailty and a class")
    group.add_argument("--pairs", metavar="COL", help="joins two rows each by a Frank copula")
    group.add_argument("--batch-rows", type=_whole(1), metavar="N", help="read Parquet data N rows at a time")
    group.add_argument("--debias", action="store_true", help="correct the bias that --absorb gives to the shape")
    group.add_argument("--engine", choices=("auto", "jax"), default="auto", help="jax compiles all that it can")
    process = command.add_argument_group("one process over time")
    process.add_argument("--age", metavar="A|COL", help="the time since the last event when a window opens")
    process.add_argument("--window-start", metavar="COL", help="makes a group's rows windows of one process")
    process.add_argument("--time-unit", metavar="U", help="in which dates are counted: Y, Q, M, W, D, h, min, s or ms")
    log = command.add_argument_group('a log of events, with --groups and a formula such as "date ~ channel"')
    log.add_argument("--until", metavar="END|COL", help="the date or number at which the record ends")
    log.add_argument("--start", metavar="START|COL", help="when a unit or a spell starts; by default at its first row")
    log.add_argument("--event", metavar="COL", help="1 where a row is an event, and 0 where it only ends a spell")
    log.add_argument(
        "--resolution", metavar="STEP", help="to which times are rounded: a number, or for dates such as D"
    )
    log.add_argument("--trend", choices=("power",), help="events may come ever faster or slower")
    log.add_argument(
        "--dropout", choices=("bg", "mbg"), help="a unit may leave after each repeat event (bg), or after any (mbg)"
    )
    mixed = command.add_argument_group('latent classes, and random effects such as "y ~ x + (1 | site)"')
    mixed.add_argument("--nodes", type=_whole(1), metavar="N", help="the fewest quadrature nodes; 1 is Laplace")
    mixed.add_argument(
        "--classes",
        type=_whole(1),
        action="append" if several else "store",
        metavar="K",
        help="the number of latent classes" + "; may be repeated" * several,
    )
    mixed.add_argument("--membership", metavar="FORMULA", help="for the log-odds of each class against the first")
    mixed.add_argument(
        "--shared", action="append", metavar="NAME", help="a term or parameter common to the classes; may be repeated"
    )
    errors = command.add_argument_group("standard errors")
    errors.add_argument("--robust", action="store_true", help="from the sandwich")
    errors.add_argument("--cluster", action="append", metavar="COL", help="cluster-robust; give it twice for two ways")
    errors.add_argument("--small-sample", action="store_true", help="with --cluster: the jackknife, and t tests")


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(prog="jwc", description="Count models from renewal processes.", epilog=_EPILOG)
    main.add_argument("--version", action="version", version=f"jwc {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would break as soon as another option began the same way.
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_EPILOG, allow_abbrev=False)
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs in the cache folder")
        return command

    demo = add("demo", "fit the five families to the paper's fertility counts")
    demo.add_argument("--bootstrap", type=_whole(2), default=1000, metavar="N", help="replicates (default: 1000)")

    fit = add("fit", "fit one family to a file")
    _model_options(fit)
    families = "poisson, negbin, weibull (default), weibull-gamma, gamma, lognormal, gengamma or burr"
    fit.add_argument("--family", default="weibull", metavar="F", help=families)
    fit.add_argument("--save", metavar="MODEL", help="write the model to a JSON file")
    fit.add_argument(
        "--by", action="append", metavar="COL", help="a model for each group, as a row of CSV; may be repeated"
    )
    tests = fit.add_argument_group("tests")
    tests.add_argument(
        "--wald", action="append", default=[], metavar="H", help='such as "a = 0, b = c", or a term; may be repeated'
    )
    tests.add_argument("--lr-test", metavar="MODEL", help="against a smaller model of the same rows, from --save")
    tests.add_argument("--ratios", action="store_true", help="print exp(coefficient) with intervals")
    means = fit.add_argument_group("adjusted means")
    means.add_argument("--means", metavar="COL", help="the mean count at each level of a covariate")
    means.add_argument("--contrasts", metavar="COL", help="those means compared, with Holm's p-values")
    means.add_argument("--within", action="append", metavar="COL", help="in each group of this one; may be repeated")
    means.add_argument("--values", nargs="+", metavar="X", help="in place of the levels; a number needs them")
    means.add_argument("--against", metavar="LEVEL", help="compare with this one alone (default: all pairs)")
    means.add_argument("--differences", action="store_true", help="compare by differences, and not by ratios")
    errors = fit.add_argument_group("the bootstrap")
    errors.add_argument("--bootstrap", type=_whole(2), metavar="N", help="also run N bootstrap replicates")
    errors.add_argument("--parametric", action="store_true", help="simulate the replicates from the fit")
    errors.add_argument(
        "--bootstrap-method",
        choices=("rows", "cluster", "poisson", "parametric"),
        help="by default, as the fit suggests",
    )
    errors.add_argument("--seed", type=_whole(0), default=0, help="of the bootstrap (default: 0)")

    compare = add("compare", "rank the families on a file, and test the nested ones")
    _model_options(compare, several=True)
    compare.add_argument("--family", action="append", metavar="F", help="may be repeated (default: the paper's five)")

    predict = add("predict", "predict each row of a file, or each unit of a log, from a saved model, as CSV")
    predict.add_argument("model", metavar="MODEL", help="a file from jwc fit --save")
    _file_options(predict)
    kinds = "mean", "var", "rate", "prob", "cdf", "sf", "quantile", "zero", "joint", "count", "loglike", "posterior"
    predict.add_argument(
        "--which",
        choices=(*kinds, "holdout", "residuals", "simulate"),
        default="mean",
        help="default: mean. count is the range of a new count, and posterior is what FILE says of each unit. "
        "The last three are for a log",
    )
    predict.add_argument("--max-count", type=_whole(0), metavar="K", help="for prob, cdf, sf and joint")
    predict.add_argument("--q", type=float, action="append", help="a quantile's level; may be repeated")
    predict.add_argument("--time", metavar="T|COL", help="the windows, in place of the fit's column")
    predict.add_argument("--offset", metavar="X|COL", help="in place of the fit's column")
    predict.add_argument("--age", metavar="A|COL", help="the time since the last event, in place of the fit's column")
    predict.add_argument("--until", metavar="END|COL", help="when a log of events ends, in place of the fit's")
    predict.add_argument(
        "--horizons", type=_times, action="extend", metavar="T,T", help="in place of --time, such as 13,26"
    )
    predict.add_argument("--discount", type=float, metavar="RATE", help="for a log's mean; --time may then be inf")
    predict.add_argument("--total", action="store_true", help="forecast all of a log's units together")
    predict.add_argument("--seed", type=_whole(0), default=0, help="of residuals and simulate (default: 0)")
    predict.add_argument("--interval", action="store_true", help="add standard errors and 95%% confidence intervals")
    predict.add_argument("--history", metavar="FILE", help="earlier rows or events of the groups, to forecast from")
    predict.add_argument("--keep", action="append", default=[], metavar="COL", help="copy a column to the output")

    cache = add("cache", "show the cache of compiled programs, or clear it")
    cache.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    cache.add_argument("--clear", action="store_true", help="the same as clear")
    return main
