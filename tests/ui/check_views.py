"""The saved views, as Chromium renders them. `make ui-test` runs this, and leaves its screenshots in build/ui."""

import os
import shutil
import socket
import threading
import time
import urllib.request
from contextlib import chdir, suppress

import psutil
import pytest
from conftest import PERCEPTRONS, ROOT, runs, start
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from pointmass.cli.main import main

SCREENSHOTS = ROOT / "build" / "ui"
PATIENCE_SECONDS = 120
PAGE_SECONDS = 15
LAPTOP_WINDOW = (1440, 1000)
QUIET_BROWSER = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# For each run's cell of a metric or parameter: its text, and whether that is wider than the cell or the window.
CELLS = """
return [...document.querySelectorAll('.ag-cell')]
  .filter(cell => /^(metrics|params)[.]/.test(cell.getAttribute('col-id')) && !cell.innerText.includes('(min)'))
  .map(cell => [cell.innerText, cell.getBoundingClientRect().right > innerWidth
    || [cell, ...cell.querySelectorAll('*')].some(part => part.clientWidth && part.scrollWidth > part.clientWidth + 1)])
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A project with a sweep, a search with a pruned trial, an evaluation and studies."""
    folder = tmp_path_factory.mktemp("project")
    small = ["experiment=smoke", "data.samples=20000", "trainer.max_epochs=6", "test.enabled=false"]
    system = "prior: {mean: 0, covariance: 1}\ndynamics: {f: 1, noise: 2}\nmeasurement: {h: 1, noise: 1}\n"
    (folder / "walk.yaml").write_text(system)
    study = ["system=file", "system.file=walk.yaml", "system.steps=5", "study.runs=3", "estimator.rule=midpoint"]
    with chdir(folder):
        for words in (
            ["train", "-m", *small, "net=paper,tuned", "head=regressor,classifier", "hydra.sweep.dir=sweep"],
            ["train", "-m", *small, "search=structure", PERCEPTRONS, "search.trials=5", "search.startup_trials=2"],
            ["evaluate", "model=sweep/0", "test.samples=500", "--record"],
            ["compare", "-m", *study, "estimator.nodes=12,30"],
        ):
            assert main(words) == 0
    return folder


@pytest.fixture(scope="module")
def links(folder):
    """Those that `pointmass ui` prints, by the first word of their view's name."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = start("ui", "--port", port, cwd=folder)
    try:
        printed = [server.stdout.readline().split()[-1] for _ in range(3)]
        threading.Thread(target=server.stdout.read, daemon=True).start()  # a full pipe would stop the server
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not answers(port):
            assert time.monotonic() < deadline
            time.sleep(0.5)
        yield {link.partition("ShareKey=")[2].partition("&")[0].partition("-")[0]: link for link in printed}
    finally:
        for process in (*psutil.Process(server.pid).children(recursive=True), server):
            with suppress(psutil.NoSuchProcess):
                process.kill()


def answers(port):
    try:
        urllib.request.urlopen(f"http://127.0.0.1:{port}/health").close()
    except OSError:
        return False
    return True


@pytest.fixture(scope="module")
def browser(links):
    programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
    assert all(programs), "install Chromium and its driver (Debian: chromium, chromium-driver)"
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox does not start for root
    for flag in (*QUIET_BROWSER.split(), *(["--no-sandbox"] if as_root else [])):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        # MLflow opens its assistant's panel on a first visit. A user closes it once, and so does this.
        page(driver, links["pointmass"], "first-visit", "MLflow Assistant", "87-160-160-160-2 silu")
        driver.find_element(By.CSS_SELECTOR, "[data-component-id='mlflow.assistant.chat_panel.close']").click()
        yield driver


def page(browser, link, name, *awaited, height=LAPTOP_WINDOW[1]):
    """Its text, once that has all of the awaited words."""

    def text():
        return browser.find_element(By.TAG_NAME, "body").text

    browser.set_window_size(LAPTOP_WINDOW[0], height)
    browser.get("about:blank")
    browser.get(link)
    try:
        WebDriverWait(browser, PAGE_SECONDS).until(lambda _: all(word in text() for word in awaited))
        time.sleep(1)  # charts are drawn after their titles
    finally:
        SCREENSHOTS.mkdir(parents=True, exist_ok=True)
        browser.save_screenshot(SCREENSHOTS / f"{name}.png")
    return text()


def require_whole_cells(browser):
    cells = browser.execute_script(CELLS)
    assert cells
    assert not [text for text, is_cut_off in cells if is_cut_off]


def charts(browser, link, name, *awaited):
    return page(browser, f"{link}&compareRunsMode=CHART", name, *awaited, height=2300)


def test_the_table_shows_whole_structures_and_figures(browser, links):
    wanted = ["87-160-160-160-2 silu", "Analytical", "Classifier", "selective/rmse", "selective/mare"]
    text = page(browser, links["pointmass"], "table", *wanted)
    require_whole_cells(browser)
    assert "gain" not in text


def test_the_charts_are_ours_and_name_their_runs(browser, links):
    titles = ["Learning curves", "val/loss", "selective/rmse", "selective/mare", "parameters vs.", "Parallel Coord"]
    text = charts(browser, links["pointmass"], "charts", *titles)
    assert "Unassigned" not in text
    assert "net=tuned head=classifier" in text.partition("Learning curves")[2]
    assert "at_a_glance" not in text.partition("Parallel Coordinates")[0]


def test_a_search_tells_pruned_trials_and_has_parallel_coordinates(browser, links):
    assert "head=classifier" not in page(browser, links["search"], "search", "pruned", "finished")
    charts(browser, links["search"], "search-charts", "Parallel Coordinates", "optimizer.lr")


def test_studies_show_a_tiny_error_with_its_exponent(browser, links, folder):
    least = min(run.data.metrics.get("study/error", 1) for run in runs(folder))
    assert least < 1e-7
    page(browser, links["studies"], "studies", f"e{int(f'{least:e}'.partition('e')[2])}")
    require_whole_cells(browser)
    charts(browser, links["studies"], "study-charts", "study/error", "study/step_time vs.", "size vs.")


def test_a_runs_page_opens_on_its_main_figures(browser, links, folder):
    run = next(run for run in runs(folder) if run.info.run_name == "net=tuned head=regressor")
    link = f"{links['pointmass'].partition('?')[0]}/{run.info.run_id}"
    text = page(browser, f"{link}/model-metrics", "run-metrics", "at_a_glance", "rmse")
    assert "val/all" not in text.partition("at_a_glance")[0]
    page(browser, link, "run", "pointmass train", "at_a_glance/rmse")
