"""Sources as chains, in three steps.

1. A format's module parses a source into named variables (`sheets.py`), and decides nothing about them.
2. `roles.py` gives each variable a role, from names and metadata. `assembly.py` builds chains from those roles.
3. `checks/` looks at the values. What it changes, it says, with the option that undoes the change.
"""
