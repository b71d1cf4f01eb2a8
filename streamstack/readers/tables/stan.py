"""What the comments and column names of a CmdStan or rstan file say about its rows."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...chains.chain import LOG_APPROXIMATION, LOG_DENSITY
from ..names import MAX_DEPTH_NAMES

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*([^\s,;\"]+)")
FOOTER = "Elapsed Time"
ADAPTED = "Adaptation terminated"
# The footer of a multi-path run's own file says "(Pathfinders)".
SINGLE_PATH = "(Pathfinder)"


@dataclass(frozen=True)
class StanRun:
    is_stan: bool = False
    kind: str = "mcmc"
    # Leading rows that are not draws, according to the header.
    skipped_rows: int = 0
    # Draws in a finished file, where the header tells.
    expected_draws: int | None = None
    resampled: bool = False
    max_depth: int | None = None
    # The rows that a sampler's warm-up takes, if it is saved.
    warm_up_rows: int | None = None
    # The setting that makes log p useless for correcting this approximation, if any.
    uncorrected: str | None = None

    def flags(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """The diagnostics that Stan does not write under the names that we read them by."""
        found = {"divergent__": columns["n_divergent__"]} if "n_divergent__" in columns else {}  # before Stan 2.10
        if self.max_depth and "treedepth__" in columns:
            found["treedepth_hit__"] = (columns["treedepth__"] >= self.max_depth).astype(float)
        return found

    def rows_to_skip(self, rows: int, adapted: int | None, footer: bool, ended: bool) -> int:
        """Some versions of Stan save warm-up, or leave it out, against their header's word.

        `adapted` is how many rows precede the comment that ends warm-up, if it was seen among these `rows`.
        """
        stated, draws = self.skipped_rows, self.expected_draws
        if self.warm_up_rows is None:
            return stated
        whole = (footer or ended) and draws is not None
        as_stated = whole and rows - stated == draws
        # A tool that gathers the comments leaves that one before or after all rows.
        if adapted is not None and not (as_stated and adapted in (0, rows)):
            return adapted
        if whole and not as_stated and rows - self.warm_up_rows == draws:
            return self.warm_up_rows
        return 0 if footer and rows == draws else stated

    def disagreement(self, rows: int, skipped: int, footer: bool, ended: bool) -> str | None:
        """What to tell the user, where the rows are not what the header suggests."""
        stated, draws = self.skipped_rows, self.expected_draws
        if self.uncorrected:
            return (
                f"it was made with {self.uncorrected}=false, so it lacks the log density that would correct its draws "
                f"toward the posterior. To have them corrected, run Stan with {self.uncorrected}=true."
            )
        if self.warm_up_rows is None:
            return None
        if skipped != stated:
            found = f"it holds {skipped}, which are dropped" if skipped else "it holds none, so every row is kept"
            return f"its header promises {stated} rows of saved warm-up, but {found}."
        if draws is None or rows == stated + draws:
            return None
        if not footer and not (ended and (rows == draws or rows > stated + draws)):  # it may still be running
            return None
        return (
            f"its header promises {stated} rows of saved warm-up and {draws} draws, but it has {rows} rows. "
            f"The first {min(stated, rows)} are dropped as warm-up; if that is wrong, correct the header."
        )


def side_file(comments: Sequence[str], names: Sequence[str | None], has_header: bool) -> str | None:
    """What this is, if it is one of the tables that CmdStan writes beside its draws."""
    if {"thread_id", "autodiff_calls"} <= set(names):
        return "a Stan profile"
    if not any("stan_version_major" in comment for comment in comments):
        return None
    # After the parameters come their momenta and their gradients. ADVI's has its header in a comment.
    own = [name for name in names if name and not name.endswith("__")]
    third = own[: len(own) // 3]
    gradients = bool(own) and own == [f"{prefix}{name}" for prefix in ("", "p_", "g_") for name in third]
    is_elbo = "ELBO" in names or (not has_header and "ELBO" in comments[-1])
    return "a Stan diagnostic file" if gradients or is_elbo else None


def renamed(names: Sequence[str | None], run: StanRun) -> list[str | None]:
    """Give log p and log q the names that the updater knows them by. A log p that would mislead it is not read."""
    changes: dict[str, str | None] = {}
    if "log_p__" in names:
        changes = {"lp__": None, "log_p__": LOG_DENSITY, "log_g__": LOG_APPROXIMATION, "log_q__": LOG_APPROXIMATION}
    if run.uncorrected:
        changes |= {"lp__": None, "log_p__": None}
    return [changes.get(name or "", name) for name in names]


def describe_run(path: str, comments: Sequence[str], names: Sequence[str | None], first_row: Sequence[str]) -> StanRun:
    settings: dict[str, str] = {}
    for comment in comments:
        if match := _SETTING.match(comment.lstrip('" ')):
            settings.setdefault(match[1], match[2].lower())

    def count(*keys: str) -> int | None:
        return next((int(settings[key]) for key in keys if settings.get(key, "").isdigit()), None)

    def enabled(key: str) -> bool:
        return settings.get(key) in ("1", "true")

    def disabled(key: str) -> bool:
        return settings.get(key) in ("0", "false")

    is_stan = "stan_version_major" in settings
    # Pathfinder then still gives lp__ for the few draws that it used itself.
    uncorrected = "calculate_lp" if disabled("calculate_lp") else None
    if "log_g__" in names:
        cells = dict(zip(names, first_row, strict=False))
        starts_with_mean = not any(cells.get(name, "").strip("-+0., ") for name in ("log_p__", "log_g__"))
        return StanRun(is_stan, "approximate", int(starts_with_mean), count("output_samples"))
    if "log_q__" in names:
        # log_q__ is a density of the unconstrained parameters, which log_p__ without the Jacobian is not.
        uncorrected = "jacobian" if disabled("jacobian") else uncorrected
        return StanRun(is_stan, "approximate", 0, count("draws"), uncorrected=uncorrected)
    if LOG_APPROXIMATION in names:
        several = (count("num_paths") or 1) > 1
        # The files of the single paths have the same header as the resampled one.
        name = os.path.basename(path).removesuffix(".gz")
        is_single = re.search(r"_path_[0-9]+\.csv$", name) and not any(name in comment for comment in comments)
        several &= not (enabled("save_single_paths") and is_single)
        resampled = several and not (disabled("psis_resample") or uncorrected)
        return StanRun(is_stan, "approximate", 0, None, resampled, uncorrected=uncorrected)
    if settings.get("method") in ("laplace", "pathfinder", "variational"):  # without its columns of log densities
        return StanRun(is_stan, "approximate", int(settings["method"] == "variational"))
    if settings.get("method") in ("optimize", "optim") or any("Point Estimate Generated" in c for c in comments):
        return StanRun(is_stan, "point", 0, None if enabled("save_iterations") else 1)
    if not is_stan and "save_warmup" not in settings:
        return StanRun()

    thin, warm_up = count("thin") or 1, count("num_warmup", "warmup") or 0
    total = count("iter")
    samples = count("num_samples") if "num_samples" in settings or total is None else total - warm_up
    fixed = "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t"))
    saved = math.ceil(warm_up / thin) if enabled("save_warmup") and not fixed else 0
    if settings.get("method") == "generate_quantities":
        samples = None
    expected = None if samples is None else math.ceil(samples / thin)
    return StanRun(is_stan, "mcmc", saved, expected, False, count(*MAX_DEPTH_NAMES), math.ceil(warm_up / thin))
