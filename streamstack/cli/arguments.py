"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
from typing import Any, NoReturn

from .. import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation could break when a flag is added

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"streamstack: {message} (see {self.prog} --help)\n")


def _number_or(word: str, number: type = float) -> Any:
    def parse(text: str) -> float | str:
        return text if text == word else number(text)

    parse.__name__ = f'number or "{word}"'
    return parse


def _name_and_role(text: str) -> tuple[str, str]:
    name, equals, role = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=ROLE, as in run=chain, not {text!r}")
    return name, role


def _lengths(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"write a number of chains, or their lengths, as in 500,400; not {text!r}")
    return [int(part) for part in text.split(",")]


def _add_sources(parser: argparse.ArgumentParser, of_models: bool = False) -> None:
    add = parser.add_argument
    if of_models:
        add("paths", metavar="NAME=PATH", nargs="+", help="a model's store, file or quoted pattern; NAME= is optional")
    else:
        add("paths", metavar="PATH", nargs="+", help="a store, or CSV, .npy, .npz, netCDF or Zarr files")
    add("--axes", metavar="ORDER", help="the order of an array's axes, such as draw,chain,observation")
    add(
        "--role",
        dest="roles",
        metavar="NAME=ROLE",
        type=_name_and_role,
        action="append",
        help="take this column as observation, chain, draw, repeats or parameter, or ignore it; may be repeated",
    )
    add("--chains", metavar="N", type=_lengths, help="a matrix holds N equal chains, or chains of lengths N1,N2,...")
    add(
        "--failed-draws",
        choices=("auto", "drop", "keep"),
        help="auto (default) leaves out draws that are all NaN or 0, and drop also those with any NaN",
    )


def _add_variables(add: Any) -> None:
    add(
        "--log-lik",
        metavar="NAME",
        action="append",
        help="the log-likelihood's variable (default: log_lik); may be repeated",
    )
    add("--held-out", metavar="NAME", action="append", help="the variable with held-out data's log-likelihood")


def _add_stacking_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    _add_variables(add)
    add(
        "--discard",
        metavar="N",
        type=_number_or("auto", int),
        help="drop each chain's first N draws, beyond warm-up that Stan marks; auto finds each chain's burn-in, and is "
        "the default of watch and run",
    )
    add("--groups", metavar="FILE", help="leave one group out: a text file with one label an observation")
    add("--observation-weights", metavar="FILE", help="a text file with one weight an observation")
    add = parser.add_argument_group("weighting").add_argument
    add(
        "--method",
        help=(
            "stacking (default), uniform, pseudo-bma, pseudo-bma+, bma, mode-height, mean-log-lik, mean-log-density "
            "or lognormal"
        ),
    )
    add(
        "--score",
        choices=("fair", "common", "all"),
        help="fair (default) stacks modes; the paper's method stacks chains, on a common length or on all their draws",
    )
    add(
        "--criterion",
        choices=("auto", "loo", "held-out"),
        help="what the weights are fitted to (default: loo where it applies)",
    )
    add("--prior", type=_number_or("cv"), help="Dirichlet prior of the weights (default: 1.001), or cv to choose it")
    add(
        "--cluster", action="store_const", const=True, help="pool chains that mix with each other, and stack the groups"
    )
    add("--r-eff", help="effective draws for each draw (default: 1), a text file of them, or auto to estimate them")
    add("--log-mass", metavar="FILE", help="for --method bma: a text file with one log mass a chain")
    add(
        "--no-correct",
        dest="correct",
        action="store_const",
        const=False,
        help="take approximations' draws as posterior draws",
    )
    add("--seed", type=int, help="seed of everything random")
    add = parser.add_argument_group("label switching").add_argument
    add("--relabel", metavar="NAMES", action="append", help="match the components of these parameters, as mu,sigma,w")
    add("--relabel-by", metavar="NAME", help="order the components by this parameter, in place of matching them")
    add("--relabel-dim", metavar="DIM", help="the component axis, by name or number (default: the first)")
    add = parser.add_argument_group("resources").add_argument
    add(
        "--subsample",
        metavar="N",
        type=_number_or("auto", int),
        help="score a random sample of N observations; auto grows it until the weights are precise",
    )
    add("--memory", metavar="SIZE", help="working memory, such as 500MB (default: 1GiB)")
    add("--scheduler", metavar="ADDRESS", help="score on this dask.distributed scheduler's workers")


def _add_stan_options(parser: argparse.ArgumentParser, samples: bool) -> None:
    add = parser.add_argument_group("Stan").add_argument
    if samples:
        add("--stan", metavar="MODEL", help="sample this .stan file or executable with CmdStan, in place of a command")
        add("--warmup", metavar="N", type=int, help="warm-up iterations of each chain (default: 1000)")
        add("--init", metavar="RADIUS", help="the radius of random starts (default: 2), or a file of initial values")
        add("--adapt-delta", metavar="SHARE", type=float, help="the acceptance rate to adapt to (default: 0.8)")
        add("--max-treedepth", metavar="N", type=int, help="default: 10")
    add("--data", metavar="FILE", help="the model's data, as JSON or an R dump")
    add("--log-lik-program", metavar="FILE.stan", help="a second Stan program that generates the log-likelihood")


def _add_batch(commands: Any, name: str, summary: str, of_models: bool = False) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary)
    _add_sources(parser, of_models)
    if not of_models:
        parser.add_argument("--mode", metavar="K", type=int, help="take this mode alone, counting from 1 as printed")
        _add_stan_options(parser, samples=False)
    parser.add_argument("--min-draws", metavar="N", type=int, help="shorter chains get weight 0 (default: 50)")
    _add_stacking_options(parser)
    return parser


def _add_live(commands: Any, name: str, summary: str, epilog: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
    parser.add_argument("--json", action="store_true", help="print one JSON object an update")
    parser.add_argument("--report", metavar="FILE.html", help="keep this report fresh")
    parser.add_argument("--interval", metavar="SECONDS", type=float, default=1.0, help="between updates (default: 1)")
    parser.add_argument(
        "--unfinished-status",
        metavar="N",
        type=int,
        help="exit with N if time ran out or a signal came, so that a job can submit itself again",
    )
    add = parser.add_argument_group("policy").add_argument
    add("--tolerance", metavar="NATS", type=float, help="the gain an observation worth sampling for (default: 0.01)")
    add(
        "--drift-tolerance",
        metavar="NATS",
        type=float,
        help="how far a chain's log-likelihood an observation may drift",
    )
    add("--min-ess", metavar="N", type=float, help="the stack's least effective sample size (default: 100)")
    add("--min-draws", metavar="N", type=int, help="the least draws a chain (default: 200)")
    add("--min-chains", metavar="N", type=int, help="the least chains (default: 8 to 12 for run, 2 for watch)")
    add("--parameters", metavar="NAME", action="append", help="go on until this parameter is precise; may be repeated")
    add(
        "--rare-mode-share",
        metavar="SHARE",
        type=float,
        help="run enough chains to find, with 95%% chance, a mode that this share of starts leads to",
    )
    add("--max-chains", metavar="N", type=int, help="budget of chains (default: 64)")
    add("--max-draws", metavar="N", type=int, help="budget of draws a chain")
    add("--max-seconds", metavar="SECONDS", type=float, help="budget of wall time")
    _add_stacking_options(parser)
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="streamstack", description="Stack non-mixing MCMC chains, while they run or afterwards.")
    parser.add_argument("--version", action="version", version=f"streamstack {__version__}")
    commands = parser.add_subparsers(dest="name", metavar="COMMAND", required=True)

    def add_json(to: argparse.ArgumentParser) -> None:
        to.add_argument("--json", action="store_true", help="print one JSON object")

    def add_store_command(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument("store", metavar="STORE")
        return command

    def add_by_chain(to: argparse.ArgumentParser) -> None:
        to.add_argument("--by-chain", action="store_true", help="print a row for each chain, however many there are")

    demo = commands.add_parser("demo", help="sample a Cauchy mixture, stop early, and compare with exact Bayes")
    demo.add_argument("--store", metavar="PATH", help="keep the chains here")
    demo.add_argument("--seed", type=int, default=1, help="seed of the data and the chains")

    stack = _add_batch(commands, "stack", "weight the chains of a store or of finished files")
    add_json(stack)
    add_by_chain(stack)
    stack.add_argument("--summary", action="store_true", help="add the parameters' summary, by mode and over all")
    stack.add_argument("--modes", action="store_true", help="add the table of what each mode is worth")
    stack.add_argument(
        "--validate", action="store_true", help="add bootstrap intervals for the weights, and lpd_loo's optimism"
    )
    stack.add_argument(
        "--features", metavar="FILE.csv", help="add hierarchical stacking on these features, one row an observation"
    )
    stack.add_argument("--discrete", metavar="COLUMN", action="append", help="a numeric feature that is a category")
    stack.add_argument("--predict", metavar="FILE.csv", help="with --features: give the weights at these new inputs")

    summary = "show what is read as chains, draws, observations and parameters, and what is left out"
    inspect = commands.add_parser("inspect", help=summary, description=summary)
    _add_sources(inspect)
    _add_variables(inspect.add_argument)
    add_json(inspect)

    watch = _add_live(
        commands,
        "watch",
        "follow a store, or CSV files that Stan is writing",
        "Quote a pattern, as in 'out/*.csv', so that files that appear later are followed too.",
    )
    watch.add_argument("paths", metavar="PATH", nargs="+", help="a store, or patterns of CSV files")
    watch.add_argument("--store", metavar="PATH", help="where the files' draws are kept (default: hidden, beside them)")
    watch.add_argument("--expect", metavar="N", type=int, help="wait for N chains, some of which may be in a queue")
    watch.add_argument(
        "--submit", metavar="COMMAND", help="run this for each chain that is wanted, as in 'sbatch job.sh {index}'"
    )

    run = _add_live(
        commands,
        "run",
        "start, add and stop the chains of a Stan model, or of any sampler",
        "In COMMAND, {chain}, {index}, {seed}, {store} and {output} are filled in; they are also in the environment as "
        "STREAMSTACK_CHAIN and so on. The program appends to the store under its chain's name, or writes CSV to "
        "{output}.",
    )
    run.usage = "streamstack run --store PATH [options] (--stan MODEL --data FILE | -- COMMAND ...)"
    _add_stan_options(run, samples=True)
    run.add_argument("--store", metavar="PATH", required=True, help="made if it does not exist")
    run.add_argument("--restart", action="store_true", help="start afresh, and keep the old store beside the new one")
    run.add_argument("--jobs", metavar="N", type=int, help="the most programs that run at a time (default: all)")
    run.add_argument("command", metavar="COMMAND", nargs="*", help="the program and its arguments, after --")

    status = add_store_command("status", "show a store's chains and its last decision, without reading draws")
    add_json(status)
    add_by_chain(status)
    stop = add_store_command("stop", "tell a run's chains to stop")
    stop.add_argument("--chain", metavar="NAME", action="append", help="stop only this chain")
    stop.add_argument("--clear", action="store_true", help="withdraw every stop, so that chains can sample on")

    export = _add_batch(commands, "export", "write the stacked draws as netCDF, Zarr or CSV")
    export.add_argument("-o", "--output", metavar="FILE", required=True, help="ends in .nc, .zarr or .csv")
    export.add_argument("--draws", metavar="N", type=int, help="default: as many as need no repeats")
    export.add_argument("--param", metavar="NAME", action="append", help="export only this parameter")
    export.add_argument("--with-log-lik", action="store_true", help="also write the pointwise log-likelihood")
    export.add_argument("--force", action="store_true", help="replace the output if it exists")

    report = _add_batch(commands, "report", "write a self-contained HTML report")
    report.add_argument("-o", "--output", metavar="FILE.html", default="report.html", help="default: report.html")
    report.add_argument("--param", metavar="NAME", action="append", help="plot this parameter's density")

    add_json(_add_batch(commands, "compare", "score every weighting method that applies"))
    add_json(_add_batch(commands, "compare-models", "compare and stack models of the same observations", True))
    psis = commands.add_parser("psis", help="smooth any log importance ratios, and give their Pareto k and ESS")
    psis.add_argument("file", metavar="FILE", help="a text file with one log ratio a line")
    psis.add_argument("--r-eff", type=float, default=1.0, help="effective draws for each draw (default: 1)")
    add_json(psis)
    add_json(add_store_command("verify", "check every record and chunk of a store"))
    repair = add_store_command("repair", "take a damaged store back to each chain's last whole draw")
    repair.add_argument("--yes", action="store_true", help="do it; without this, only say what would be done")
    add_json(repair)
    return parser
