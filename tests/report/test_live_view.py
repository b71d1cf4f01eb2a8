import io
import re
import sys
import types
from dataclasses import replace

import numba
import numpy as np
import pytest
from rich.cells import cell_len

import streamstack as ss
from streamstack.monitor.loop import Update
from streamstack.report.terminal import LiveView
from streamstack.text import compiling, progress, screens
from streamstack_storage.chain import Record
from streamstack_storage.store import files_of
from support import bimodal

NAME = "[red]:cat:<b>é日"
GOING = ss.Decision(
    action="continue",
    status="sampling",
    reason="Go on: 2 chains are behind.",
    waiting_for="the ESS is 40",
    draws_left=1200,
    seconds_left=30,
)


class Terminal(io.TextIOWrapper):
    def __init__(self, encoding="utf-8", tty=True):
        super().__init__(io.BytesIO(), encoding, write_through=True, newline="")
        self.isatty = lambda: tty

    def text(self):
        return self.buffer.getvalue().decode(self.encoding)


@pytest.fixture(autouse=True)
def small_screen(monkeypatch):
    monkeypatch.delenv("NO_COLOR", raising=False)
    for name, value in {"TERM": "xterm-256color", "COLUMNS": "80", "LINES": "24"}.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="module")
def update(tmp_path_factory):
    store = ss.Store(tmp_path_factory.mktemp("view") / "run.zarr")
    mu, log_lik = bimodal()
    log_lik[0, :40] -= np.linspace(30, 1, 40)[:, None]
    for index, name in enumerate(["a", "b", "c", NAME]):
        report = {"divergent__": np.arange(200) >= 197, "treedepth_hit__": np.arange(200) >= 195}
        with store.writer(name) as chain:
            chain.extend(log_lik[index], {"mu": mu[index], **report})
    records = [replace(chain.record, state="running") for chain in files_of(store).snapshot()]
    return Update(replace(ss.stack(store, discard="auto"), _decision=GOING), GOING, records)


def warming(count):
    return [
        Record(f"w{i}", "", notes={"activity": ["warming up", 0.5] if i else ["compiling", None]}) for i in range(count)
    ]


def drawn(update, stream=None):
    stream = stream or Terminal()
    view = LiveView(stream)
    view.show(update)
    text = stream.text()
    view.close()
    return text


def visible(text):
    return re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]|\r", "", text).splitlines()


def test_the_view_leads_with_modes_and_shows_each_chain_s_troubles(update):
    lines = visible(drawn(update))
    assert lines[0].startswith("The 4 chains form 2 modes") and lines[1].startswith("mode")
    header = next(line for line in lines if line.startswith("chain")).split()
    first = next(line for line in lines if line.startswith("a ")).split()
    cells = dict(zip(header[2:], first[3:], strict=True))
    cut = str(update.result.discarded[update.result.chains.index("a")])
    assert (cells["diverg."], cells["depth"], cells["burn-in"]) == ("3", "5", cut) and cut != "0"
    assert any(line.startswith(NAME) for line in lines)
    assert "because the ESS is 40. About 1,200 more draws are needed in all, or 30 seconds." in " ".join(
        " ".join(lines).split()
    )


def test_chains_have_bars_during_warm_up(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")  # so only the part that is done is drawn
    lines = visible(drawn(Update(None, GOING, warming(2))))
    assert lines[1].split() == ["w0", "compiling", "0"]
    assert lines[2].split() == ["w1", "warming", "up", "50%", "━" * 12, "0"]


@pytest.mark.parametrize(("columns", "rows", "more"), [(80, 24, 0), (80, 24, 8), (80, 24, 90), (40, 20, 0), (30, 6, 9)])
def test_the_view_fits_the_screen_and_keeps_the_decision(update, monkeypatch, columns, rows, more):
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setenv("LINES", str(rows))
    lines = visible(drawn(replace(update, records=[*update.records, *warming(more)])))
    assert len(lines) < rows and max(map(cell_len, lines)) < columns and lines[-1].endswith("seconds.")
    if more == 90:
        assert "Chains: 89 warming up, 4 running, 1 compiling. In all: 800 draws, 12" in " ".join(lines)
        assert lines[1].startswith("mode")


@pytest.mark.parametrize("trusted", [True, False, None])
def test_only_trusted_parameters_are_green(update, trusted):
    decision = ss.Decision(action="stop", status="converged", reason="Done.", parameters_trusted=trusted)
    colours = set(re.findall(r"38;5;(\d+)|\[(?:1;)?([39]2)m", drawn(replace(update, decision=decision))))
    assert colours - {("33", ""), ("166", ""), ("244", "")} == ({("28", "")} if trusted else set())


@pytest.mark.parametrize("tty", [True, False])
@pytest.mark.parametrize("encoding", ["cp437", "cp1252", "ascii"])
def test_a_legacy_console_can_encode_it(update, encoding, tty):
    text = drawn(update, Terminal(encoding, tty))
    assert "\\u65e5" in text and ("\x1b" in text) == tty


def test_a_log_gets_plain_lines_only_when_there_is_news(update):
    view = LiveView(stream := io.StringIO())
    for shown in (Update(None, GOING, warming(2)), Update(None, GOING, warming(2)), update, update):
        view.show(shown)
    lines = stream.getvalue().splitlines()
    assert lines[0] == "Chains: 1 compiling, 1 warming up." and lines[2].startswith("The 4 chains form 2 modes")
    assert sum("30 seconds" in line for line in lines) == 2


def test_output_that_is_piped_stays_out_of_the_view(update, capsys):
    view = LiveView(stream := Terminal())
    view.show(update)
    print("for the pipe")
    view.close()
    assert capsys.readouterr().out == "for the pipe\n" and "for the pipe" not in stream.text()


def test_a_notebook_has_one_output_that_is_updated(update, monkeypatch):
    displayed, updated = [], []

    def display(bundle, raw, display_id):
        displayed.append(bundle)
        return types.SimpleNamespace(update=lambda bundle, raw: updated.append(bundle))

    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    view = LiveView(sys.stderr)
    view.show(Update(None, GOING, warming(2)))
    view.show(update)
    view.close(
        replace(update.result, _decision=ss.Decision(action="stop", status="interrupted", reason="Interrupted."))
    )
    assert len(displayed) == 1 and len(updated) == 2 and "warming up" not in updated[0]["text/html"]
    assert "&lt;b&gt;" in updated[0]["text/html"] and updated[1]["text/plain"].strip().endswith("Interrupted.")


def test_slow_work_gets_a_bar_that_is_erased(monkeypatch):
    clock, stream = iter([0, 3]), Terminal()
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(screens, "screen_for", lambda _: screens.TerminalScreen(stream))
    with progress.Progress("scoring", 4, True) as bar:
        bar.advance()
        bar.advance()
    assert "50%, about 6 s left" in stream.text() and stream.text().endswith("\x1b[2K")


def test_a_log_gets_a_line_for_slow_work_but_none_for_work_that_is_done(monkeypatch, capsys):
    clock = iter([0, 3, 30])
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.Progress("fitting", 3, True) as bar:
        for _ in range(3):
            bar.advance()
    assert capsys.readouterr().err == "fitting: 66%, about 3 s left\n"


def test_only_our_own_kernels_are_announced_and_only_once(monkeypatch, capsys):
    monkeypatch.setattr(numba.core.event, "_registered", type(numba.core.event._registered)(list))
    compiling.announce_compilation.__wrapped__()
    for module, said in (("theirs", ""), ("streamstack.stats.psis", compiling.NOTICE), ("streamstack.stats.psis", "")):

        def kernel():
            return 1

        kernel.__module__ = module
        numba.njit(kernel)()
        assert capsys.readouterr().err.strip() == said
