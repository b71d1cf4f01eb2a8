import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import streamstack as ss
from support import bimodal, cauchy, fill, streamstack

NAME = "<img src=x onerror=document.title='ran'> $^$"


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver

    chromium, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (chromium and driver):
        assert not os.environ.get("STREAMSTACK_NEEDS_BROWSER"), "Chromium and ChromeDriver are not installed"
        pytest.skip("Chromium and ChromeDriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
        "disable-sync"
    )
    for flag in [*flags.split(), f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_the_report_opens_with_the_verdict_and_shows_markup_as_text(browser, store, tmp_path):
    mu, log_lik = bimodal(centres=(10, 10, -10))
    with fill(store, log_lik[:2], **{"<i>mu": mu}).writer(NAME) as chain:
        chain.extend(log_lik[2], {"<i>mu": mu[2]})
    streamstack("watch", store.path, "--report", tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    text = browser.find_element("tag name", "body").text
    assert text.startswith("More chains needed") and "Next: Start 2 more chains" in text
    assert (
        f"what {NAME} found" in text
        and "<i>mu" in text
        and "pseudo-bma+" in text
        and browser.title == "streamstack report"
    )
    images = browser.execute_script("return [...document.images].map(i => [i.src.slice(0, 10), i.naturalWidth > 0])")
    assert images == [["data:image", True]] * 5
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert not browser.find_elements("css selector", "i, script, meta[http-equiv=refresh]")


def axes():
    return Figure().subplots()


def test_plots_show_the_result_s_numbers():
    mu, log_lik = bimodal()
    result = ss.stack({f"_{i}$": chain for i, chain in enumerate(log_lik)}, params={"mu": mu})
    assert np.array_equal(ss.plot_lpd(result, ax=axes()).lines[0].get_ydata(), result.lpd_by_chains())
    assert ss.plot_lpd(result, "draws", axes()).lines[0].get_xdata().tolist() == [25, 50, 100, 200]
    assert np.array_equal(ss.plot_pareto_k(result, axes()).collections[0].get_offsets()[:, 1], result.pareto_k[:, 0])
    plain = ss.stack({f"_{i}$": chain for i, chain in enumerate(log_lik)}, score="common")
    for shown, labels in ((result, ["mode 1", "mode 2"]), (plain, [f"_{i}\\$" for i in range(4)])):
        assert sorted(label.get_text() for label in ss.plot_weights(shown, axes()).get_legend().get_texts()) == labels
    x, density = ss.plot_density(result, "mu", axes()).lines[-1].get_data()
    assert np.trapezoid(density * (x > 0), x) == pytest.approx(result.weights[:2].sum(), abs=0.01)
    with pytest.raises(ValueError, match="no chain has a parameter 'tau'"):
        ss.plot_density(result, "tau", axes())


@pytest.mark.parametrize(
    ("log_lik", "options", "verdict"),
    [
        (bimodal()[1], {}, "Predictions converged"),
        (bimodal()[1], {"cluster": True, "method": "uniform"}, "Predictions converged"),
        (bimodal(draws=10)[1], {}, "Not converged"),
        (bimodal()[1][:1], {}, "More chains needed"),
        (cauchy([[10.0], [-10.0]]), {"held_out": cauchy([[10.0], [-10.0]])}, "More chains needed"),
        (
            [*bimodal()[1], np.full((200, 60), np.nan), np.full((200, 60), -np.inf), np.zeros((3, 60))],
            {},
            "Predictions converged",
        ),
    ],
)
def test_a_run_without_a_monitor_gets_a_verdict(tmp_path, log_lik, options, verdict):
    ss.write_report(ss.stack(log_lik, **options), tmp_path / "report.html")
    assert f"<h1>{verdict}" in (tmp_path / "report.html").read_text()


def test_pairs_are_coloured_by_mode():
    mu, log_lik = bimodal()
    result = ss.stack(log_lik, params={"noise": np.random.default_rng(1).random((4, 200, 2)), "mu": mu})
    ax = ss.plot_pairs(result, ax=axes())
    assert ax.get_xlabel() == "mu" and [np.sign(one.get_offsets()[:, 0]).mean() for one in ax.collections] == [1, -1]
    assert [label.get_text()[:6] for label in ax.get_legend().get_texts()] == ["mode 1", "mode 2"]
    grid = ss.plot_pairs(result, ["noise", "mu"])
    assert [panel.get_xlabel() for panel in grid[1]] == ["noise[0]", "noise[1]"] and grid[1, 0].get_ylabel() == "mu"
    with pytest.raises(ss.InputError, match="plot_density shows a single one"):
        ss.plot_pairs(result, "mu")


@pytest.mark.parametrize("size", [(12, 7), (6, 4)])
def test_legends_stay_inside_their_own_axes(size):
    mu, log_lik = bimodal(centres=np.linspace(-12, 12, 12), draws=60)
    chains = {f"a chain with a long name, number {at}": one for at, one in enumerate(log_lik)}
    result, figure = ss.stack(chains, params={"mu": mu, "nu": mu}), Figure(size, layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    ss.plot_weights(result, panels[0]), ss.plot_pareto_k(result, panels[1])
    ss.plot_density(result, "mu", panels[2]), ss.plot_pairs(result, ax=panels[3])
    figure.draw_without_rendering()
    for panel in panels:
        assert all(panel.bbox.contains(*corner) for corner in panel.get_legend().get_window_extent().corners())
