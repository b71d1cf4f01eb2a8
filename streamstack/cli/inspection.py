"""The inspect command: how some sources are read, without stacking them."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from ..chains.chain import Chain, check_same_observations
from ..chains.choices import Choice, Role
from ..chains.settings import Settings
from ..readers import load
from ..text.plain import listed, print_json, printable
from ..text.table import Table
from .options import options_from

_TAKEN_AS = {
    Role.CHAIN: "chains",
    Role.DRAW: "draws",
    Role.REPEATS: "repeats",
    Role.OBSERVATION: "observations",
    Role.HELD_OUT: "held-out",
    Role.PARAMETER: "parameter",
    Role.IGNORE: "left out",
}


def _choices(chain: Chain) -> tuple[Choice, ...]:
    """Its reader's choices, by role, and what holds where it made none."""
    found, roles = list(chain.choices), {choice.role for choice in chain.choices}
    if chain.record:
        found += [Choice(name, Role.PARAMETER, "the store holds it", one.size) for name, one in chain.params.items()]
        for role, matrix in ((Role.OBSERVATION, chain.log_lik), (Role.HELD_OUT, chain.held_out)):
            if matrix and role not in roles:
                found.append(Choice("", role, "the store holds it", matrix.observations))
    if Role.CHAIN not in roles:
        why = "the store keeps each chain apart" if chain.record else "nothing labels several, so it is one chain"
        found.append(Choice("", Role.CHAIN, why))
    if Role.DRAW not in roles:
        found.append(Choice("", Role.DRAW, "they are taken in the order in which they stand"))
    return tuple(sorted(found, key=lambda choice: list(_TAKEN_AS).index(choice.role)))


def _facts(chain: Chain) -> dict[str, Any]:
    observations, held_out = (matrix.observations if matrix else 0 for matrix in (chain.log_lik, chain.held_out))
    return {"kind": chain.kind, "draws": chain.draws, "observations": observations, "held_out": held_out}


def _choice_table(choices: tuple[Choice, ...]) -> Table:
    rows: dict[str, dict[str, Any]] = {}
    for choice in choices:
        name = choice.variable or "-"
        while name in rows:  # a name may stand in two groups, and the table needs distinct keys
            name += " "
        size = None if choice.role in (Role.CHAIN, Role.DRAW) else choice.size
        rows[name] = {"taken as": _TAKEN_AS[choice.role], "values": size, "because": choice.why}
    return Table("variable", rows)


def inspect(arguments: Namespace) -> None:
    chains, _ = load.load_run(arguments.paths, Settings(**options_from(arguments), progress=True), None)
    warnings = list(dict.fromkeys(remark for chain in chains for remark in chain.remarks))
    warnings += [f"{chain.name} is set aside: {chain.fault}." for chain in chains if chain.fault]
    if arguments.json:
        described = [{"name": c.name, **_facts(c), "variables": list(map(asdict, _choices(c)))} for c in chains]
        print_json({"chains": described, "warnings": warnings})
    else:
        print(Table("chain", {chain.name: _facts(chain) for chain in chains}))
        alike: dict[tuple[Choice, ...], list[str]] = {}
        for chain in chains:
            alike.setdefault(_choices(chain), []).append(chain.name)
        for choices, names in alike.items():
            print(printable(f"\nIn {listed(names)}:"), _choice_table(choices), sep="\n")
        for warning in warnings:
            print(printable(f"\nWarning: {warning}"))
    check_same_observations([chain for chain in chains if chain.is_present and not chain.record])
