import dataclasses
import doctest
import inspect
import json
from pathlib import Path

import pytest

import streamstack as ss
import streamstack.bootstrap
from streamstack.chains.settings import Settings
from support import python

TESTS = Path(__file__).parents[1]
CALLS = [ss.stack, ss.compare, ss.Updater, ss.Monitor, ss.watch, ss.run]


def test_all_of_the_released_interface_still_exists():
    # Exit status 130 needs a real Ctrl-C, and is tested with the runs.
    listing = python("import json, surface; print(json.dumps(surface.surface()))", cwd=TESTS).communicate()[0]
    for release in ("0.1", "0.2"):
        released = json.loads((TESTS / "reference" / f"interface-{release}.json").read_text())
        assert len(released) > 1000 and sorted(set(released) - set(json.loads(listing))) == []


@pytest.mark.parametrize("call", [*CALLS, ss.follow_nutpie], ids=lambda call: call.__name__)
def test_each_call_names_every_shared_option(call):
    parameters = inspect.signature(call).parameters
    assert not any(one.kind is one.VAR_KEYWORD or one.annotation is one.empty for one in parameters.values())
    of_finished_sources = set() if call in (ss.stack, ss.compare) else {"roles", "chains", "failed_draws"}
    assert {field.name for field in dataclasses.fields(Settings)} - of_finished_sources <= parameters.keys()


@pytest.mark.parametrize("module", [ss, ss.bootstrap], ids=lambda module: module.__name__)
def test_public_docstrings_have_numpy_sections(module):
    values = [getattr(module, name) for name in module.__all__]
    values = [value for value in values if not (inspect.isclass(value) and issubclass(value, Exception))]
    assert [value.__name__ for value in values if "\n------" not in inspect.getdoc(value)] == []


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_the_docstrings_examples_run(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(call), {}, call.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed
