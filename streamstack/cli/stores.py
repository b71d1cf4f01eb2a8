"""The commands that look after a store: status, stop, verify and repair."""

from argparse import Namespace
from dataclasses import replace

from streamstack_storage import locks
from streamstack_storage.chain import Record
from streamstack_storage.repair import Repair
from streamstack_storage.store import Store, files_of

from ..errors import CorruptStoreError, InputError
from ..monitor import stragglers
from ..monitor.job_queue import submitted_chains
from ..result.decision import Decision
from ..result.overview import MOST_CHAINS, overview
from ..text.plain import listed, print_json, printable
from ..text.table import Table


def _failures(records: list[Record], names_each: bool) -> list[str]:
    errors = {r.name: r.error.strip().splitlines()[-1] for r in records if r.error and r.error.strip()}
    if names_each or not errors:
        return [f"{name} failed: {error}" for name, error in errors.items()]
    name, error = next(iter(errors.items()))
    return [f"{listed(list(errors))} failed{f', {name} with' * (len(errors) > 1)}: {error}"]


def status(arguments: Namespace) -> None:
    store = Store(arguments.store)
    files_of(store).require()
    stored = files_of(store).control.latest_decision() or {}
    decision = Decision.from_dict(stored)
    records = [chain.record for chain in files_of(store).snapshot()]
    rows = {
        record.name: {
            "state": record.state,
            "draws": record.draws,
            "rate": stragglers.shown_rate(record),
            "weight": decision.weights.get(record.name) if decision else None,
        }
        for record in records
    }
    monitored, request = locks.is_held(files_of(store).backend, "monitor"), files_of(store).control.stop_request()
    if arguments.json:
        chains = [{"name": record.name, **rows[record.name], "error": record.error} for record in records]
        print_json(
            {
                "chains": chains,
                "monitored": monitored,
                "stop_requested": request["all"],
                "decision": decision and decision.to_dict(),
            }
        )
        return
    table = Table("chain", rows, {"rate": ".3g", "weight": ".3f"})
    if len(rows) > MOST_CHAINS and not arguments.by_chain:
        mode_of = {name: mode for mode, names in enumerate(stored.get("modes", ()), 1) for name in names}
        with_modes = {name: {**row, "mode": mode_of.get(name)} for name, row in rows.items()}
        table = overview(replace(table, _rows=with_modes), "add --by-chain")
    lines = _failures(records, arguments.by_chain or len(rows) <= MOST_CHAINS)
    lines.append("A monitor is running." if monitored else "No monitor is running; streamstack watch starts one.")
    if decision:
        lines.append(f"Last decision: {decision.reason}")
    if request["all"] or request["chains"]:
        lines.append(f"Told to stop: {'all chains' if request['all'] else listed(request['chains'], MOST_CHAINS)}.")
    print(table if rows else "No chain has written yet.")
    print(printable("\n" + "\n".join(lines)))


def stop(arguments: Namespace) -> None:
    store = Store(arguments.store)
    if arguments.clear and arguments.chain:
        raise InputError("--clear withdraws every stop, so it takes no --chain")
    if arguments.clear:
        store.clear_stop()
        print("Chains may sample on.")
    else:
        queued = submitted_chains(store).intersection(arguments.chain or ())  # the store may not have them yet
        if (others := arguments.chain and [name for name in arguments.chain if name not in queued]) != []:
            store.request_stop(others)
        if queued:
            files_of(store).control.request_stop(sorted(queued))
        print(printable(f"Told {', '.join(arguments.chain or ['all chains'])} to stop. Committed draws are kept."))


def verify(arguments: Namespace) -> None:
    store = Store(arguments.store)
    faults = store.verify()
    if arguments.json:
        print_json({"ok": not faults, "faults": faults})
    elif faults:
        print(printable("\n".join(faults)))
    else:
        chains, written = files_of(store).snapshot(), files_of(store).written()
        draws, saved = sum(c.record.draws for c in chains), sum(len(c.checkpoints.numbers()) for c in written)
        print(f"The store is whole: {len(chains)} chains, {draws} draws{f', {saved} checkpoints' * (saved > 0)}.")
    if faults:
        raise CorruptStoreError(
            f"{store.path} is damaged in {len(faults)} place{'s' * (len(faults) > 1)}; first: {faults[0]}"
        )


def repair(arguments: Namespace) -> None:
    store = Store(arguments.store)
    plan = Repair(files_of(store))
    steps, aside = [step.description for step in plan.steps], f"{store.path}/{plan.aside}"
    acting = bool(steps and arguments.yes)
    if not arguments.json:
        heading = "The repair does the following." if acting else "A repair would do the following."
        print(
            printable("\n  ".join([heading, *steps])) if steps else "The store is whole, so it needs no repair.",
            flush=True,
        )
    if acting:
        plan.carry_out()
    if arguments.json:
        print_json({"steps": steps, "repaired": acting, "moved_to": aside if acting else None})
    elif acting:
        print(printable(f"The store is repaired. The damaged files are kept in {aside}."))
    elif steps:
        print("Nothing was changed. To do this, add --yes. Damaged files are moved aside, and none is deleted.")
