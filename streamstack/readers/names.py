"""What a name says: a variable's element, a chain or iteration label, or a tool's default."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

Index = tuple[int | str, ...]
# A table's fields, with None for one to skip.
Names = list[str | None]

# An earlier name is preferred.
LOG_LIK_NAMES = ("log_lik", "log_likelihood", "loglik")
CHAIN_COLUMNS = (".chain", "chain__", "chain", "Chain", "chain_id")
DRAW_COLUMNS = (".iteration", "iter__", ".draw", "draw__", "draw", "iteration", "Iteration")
MAX_DEPTH_NAMES = ("max_depth", "max_treedepth", "max_tree_depth", "maxdepth")

_DOTTED = re.compile(r"(.+?)((?:\.[0-9]+)+)\.?")
_BRACKETED = re.compile(r"([^\[\]]+)\[(.+)\]")
_NUMBERED = re.compile(r"(.*?[^0-9])_?([0-9]+)")
_ANY_LOG_LIK = r"(?i:log[ _.-]?lik(?:e|elihood)?)"
_NUMBERING = r"(?:[ _.-]?(?:id|idx|index|no|nr|num|number|name|label))"
# R, Julia, MATLAB, Polars, Arrow and spreadsheets name a matrix's columns so.
_DEFAULT = re.compile(r"(V|X|Var|[Cc]olumn[ _]?|[Cc]ol_?|\.\.\.)([0-9]+)")
_ARVIZ_GROUPS = "(?:warmup_|unconstrained_)?(?:log_likelihood|log_prior|posterior|prior|predictions|sample_stats)\\w*"
_ARVIZ = re.compile(rf"\((?:'({_ARVIZ_GROUPS})', )?'([^']+)'(?:, (.+?))?,?\)")


def _matcher(pattern: str) -> Callable[[Any], bool]:
    compiled = re.compile(pattern, re.IGNORECASE)
    return lambda name: isinstance(name, str) and bool(compiled.fullmatch(name))


def _label(words: str) -> Callable[[Any], bool]:
    return _matcher(rf"[\W_]*(?:(?:mcmc|n|i)[ _.-]?)?(?:{words})s?{_NUMBERING}?[\W_]*")


def _word(words: str) -> Callable[[Any], bool]:
    return _matcher(rf"(?:.*[^a-z])?(?:{words})(?:[^a-z].*)?")


names_a_chain = _label("chain")
names_a_replicate = _matcher(rf"replicate{_NUMBERING}?|(?:run|rep|replica){_NUMBERING}")
may_name_a_chain = _label("run|rep|replica|replicate|fit|seed|walker")
names_a_draw = _label("draw|iter|iteration|sample|step|sweep")
names_an_observation = _label("obs|observation")
may_name_a_counter = _label("draw|iter|iteration|sample|step|sweep|state|gen|generation|cycle|epoch")
names_a_row_label = _matcher(r"(?-i:|X|\.\.\.1|index|level_[0-9]+|row\.?names?)")
names_an_index = _matcher(r"Unnamed: [0-9]+|__index_level_[0-9]+__")
names_a_total = _matcher(r"(?:row[ _.]?)?(?:total|sum)s?|deviance|lp|lp__|.*lik.*(?:total|sum)|(?:total|sum).*lik.*")
names_weights = _matcher(r"(?:sample[ _.]?)?weights?|mult|multiplicity|(?:n_?)?repeats")
may_name_repeats = _matcher(r"counts?|freq(?:uency)?")
names_importance_weights = _matcher(r"\.?(?:log|importance|sample)[ _.]?w(?:t|eight)?s?")
names_the_log_lik = _matcher(_ANY_LOG_LIK)
mentions_a_log_lik = _matcher(rf".*{_ANY_LOG_LIK}.*")
names_unseen_data = _matcher(r"(?:.*[\W_])?(?:test|val|valid|validation|new|oos|h[eo]ld_?out)(?:[\W_].*)?")
names_something_else = _matcher(
    r"(?:alpha|beta|mu|sigma|tau|theta|intercept|params?|l(?:og)?_?prior|y?[_.]?(?:rep|pred|hat))(?:[\W_]?[0-9]+\W?)?|.*__"
)
names_the_variable = _matcher(r"\.?(?:variable|parameter|param|name|key|term|node)s?")
names_the_value = _matcher(r"\.?values?")
mentions_warm_up = _word("warm.?up|burn.?in|tune")
mentions_other_draws = _word("warm.?up|burn.?in|combined|merged")
mentions_other_values = _word("y_?rep|y?_?pred|ppc|params?|test|h[eo]ld.?out")
_abbreviates_a_log_lik = _word("ll|llik|lpd|ln_?l(?:ik|ike)?|log_?l")


def may_name_a_log_lik(name: str, size: int) -> bool:
    return mentions_a_log_lik(name) or (size > 1 and _abbreviates_a_log_lik(name))


def file_stem(path: str) -> str:
    return Path(Path(path).name.removesuffix(".gz")).stem


def split_name(column: str) -> tuple[str, Index]:
    """`a.1.2`, `a[1,2]` and R's mangled `a.1.2.` are all element (1, 2) of `a`."""
    stem, _, last = column.partition(".")
    if stem and is_whole(last):  # most columns of a wide file
        return stem, (int(last),)
    if match := _BRACKETED.fullmatch(column):
        parts = [part.strip() for part in re.split(r"[,;]|\]\[", match[2])]
    elif match := _DOTTED.fullmatch(column):
        parts = match[2][1:].split(".")
    else:
        return column, ()
    return match[1], tuple(int(part) if is_whole(part) else part for part in parts)


def family_of(name: str) -> str:
    """`log_lik_3` and `y3` belong to `log_lik` and `y`."""
    return match[1] if (match := _NUMBERED.fullmatch(name)) else name


def is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit()


def as_names(choice: Any) -> list[str]:
    """The variable names in a `log_lik` or `held_out` option; none if it holds something else."""
    if isinstance(choice, str):
        return [choice]
    return list(choice) if isinstance(choice, list | tuple) and all(isinstance(name, str) for name in choice) else []


def log_lik_finder(log_lik: Any) -> Callable[[str], str | None]:
    """A function that gives the log-likelihood variable that a column belongs to, if any."""
    stems = "|".join(map(re.escape, as_names(log_lik))) or _ANY_LOG_LIK
    pattern = re.compile(rf"({stems})(?:_?[0-9]+|(?:\.[0-9]+)+\.?|\[.+\])?")
    return lambda column: match[1] if (match := pattern.fullmatch(column)) else None


def names_a_log_lik(header: Iterable[str | None], log_lik: Any) -> bool:
    variable_of = log_lik_finder(log_lik)
    columns = map(from_arviz, filter(None, header))
    return any(group == "log_likelihood" or variable_of(name) for group, name in columns)


def default_number(name: str) -> str | None:
    """The number in a name that a tool gives to an unnamed column: 3, V3 or X3."""
    return name if is_whole(name) else match[2] if (match := _DEFAULT.fullmatch(name)) else None


def from_arviz(column: str) -> tuple[str | None, str]:
    """The group and the plain name of a column. ArviZ's `to_dataframe` labels them with tuples."""
    match = _ARVIZ.fullmatch(column) if column.startswith("(") else None
    if not match:
        return None, column
    group, name, coordinates = match.groups()
    if coordinates and "[" not in name:
        name += "[{}]".format(re.sub(r"np\.\w+\(|['\")]", "", coordinates))
    return (None, "lp__") if (group, name) == ("sample_stats", "lp") else (group, name)
