"""The commands that monitor a run: watch and run."""

import sys
import time
from argparse import Namespace
from dataclasses import replace
from typing import Any

from streamstack_storage.control import CUT_SHORT
from streamstack_storage.store import Store, files_of

from ..api.live import watched_store
from ..chains.settings import Settings
from ..errors import InputError
from ..monitor.job_queue import JobQueue, is_between_jobs
from ..monitor.loop import MonitorLoop, OutOfTimeWithoutDraws, Update
from ..monitor.source import ChainSource
from ..report.files import check_destination
from ..report.terminal import Fallible, LiveView
from ..result.result import Result
from ..text.plain import print_json, printable
from . import stan
from .options import client_from, options_from, policy_from

_REPORT_SECONDS = 5.0


class _Output:
    def __init__(self, arguments: Namespace) -> None:
        self._json, self._report = arguments.json, arguments.report
        self.view = LiveView(sys.stdout)
        self._report_due, self._reporting = 0.0, Fallible("writing the report")
        self._printed: object = None
        if self._report:
            from ..report.page import check_report_path

            check_report_path(self._report)
            check_destination(self._report)

    def show(self, update: Update) -> None:
        if not self._json:
            self.view.show(update)
        elif update.result:
            self._print_json(update.result, self.view.rates(update.records))
        if update.result and time.monotonic() >= self._report_due:
            began = time.monotonic()
            with self._reporting:
                self._write_report(update.result, refresh=True)
            self._report_due = time.monotonic() + max(_REPORT_SECONDS, 10 * (time.monotonic() - began))

    def _print_json(self, result: Result, rates: dict[str, float]) -> None:
        document = result.to_dict()
        news = {**document, "decision": {**document["decision"], "time": None}}
        if news != self._printed:
            self._printed = news
            print_json(
                {**document, "chains": [{**chain, "rate": rates.get(chain["name"])} for chain in document["chains"]]}
            )

    def _write_report(self, result: Result, refresh: bool) -> None:
        if self._report:
            from ..report.page import write_report

            write_report(result, self._report, refresh=refresh)

    def end(self, result: Result) -> None:
        if self._json:
            self._print_json(result, {})
        else:
            print(result)
        self._write_report(result, refresh=False)


def _settings(arguments: Namespace) -> Settings:
    options: dict[str, Any] = {"discard": "auto", **options_from(arguments)}
    return replace(Settings(**options), min_draws=None)  # here that flag is the policy's


def _is_unfinished(result: Result, store: Store) -> bool:
    is_left = result.decision.action != "stop" or result.decision.status == "ended"
    records = (chain.record for chain in files_of(store).snapshot())
    return result.decision.status in CUT_SHORT or (is_left and any(map(is_between_jobs, records)))


def _monitor(
    arguments: Namespace, store: Store, source: ChainSource, settings: Settings, queue: JobQueue | None = None
) -> int:
    policy, output, unfinished = policy_from(arguments), _Output(arguments), arguments.unfinished_status
    if unfinished is not None and not 0 <= unfinished <= 255:
        raise InputError(f"--unfinished-status must be between 0 and 255, not {unfinished}")
    with client_from(arguments) as client:
        try:
            result = MonitorLoop(store, policy, source, client, arguments.interval, output.show, settings, queue).run()
        except (OutOfTimeWithoutDraws, KeyboardInterrupt) as error:
            if unfinished is None:
                raise
            print(f"streamstack: {printable(str(error)) or 'interrupted'}", file=sys.stderr)
            return unfinished
        finally:
            output.view.close()
    output.end(result)
    if unfinished is not None and _is_unfinished(result, store):
        return unfinished
    return 130 if result.decision.status == "interrupted" else 0


def watch(arguments: Namespace) -> int:
    settings = _settings(arguments)
    store, source = watched_store(arguments.paths, arguments.store, settings)
    return _monitor(arguments, store, source, settings, JobQueue(store, arguments.expect, arguments.submit))


def run(arguments: Namespace) -> int:
    store, settings = Store(arguments.store), _settings(arguments)
    if arguments.stan is None:
        from ..runs.programs import CommandLauncher

        stan.refuse_stray_flags(arguments)
        programs = CommandLauncher(
            arguments.command, store, arguments.seed, settings, arguments.restart, arguments.jobs
        )
        return _monitor(arguments, store, programs, settings)
    from ..runs.launchers import DaskLauncher

    # One worker will do, since it only waits for Stan's own processes.
    chains = DaskLauncher(
        stan.sampler_from(arguments), store, arguments.seed, None, 1, settings.cuts.fixed, arguments.restart
    )
    return _monitor(arguments, store, chains, replace(settings, log_lik=None, held_out=None))
