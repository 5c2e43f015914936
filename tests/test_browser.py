"""The report in headless Chromium: on a desk, on a phone and in print."""

import shutil

import jax
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import report
from tests.selection import support
from tests.support import economic
from tests.support.families import KEY

pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=alert(1)>$\\frac{$ 東京 " + "long" * 30
N = 3000


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    def simulate(key, row, decision):
        return row[HOSTILE] + row["input 0"] - decision + 0.1 * jax.random.normal(key)

    x = np.random.default_rng(0).normal(size=(9, N))
    scenarios = {HOSTILE: x[8]} | {f"input {i}": x[i] for i in range(8)}
    problem = jo.Problem(simulate, scenarios, [0.0, 1.0], 1.5)
    result = jo.estimate(problem, key=KEY, budget=15_000, initial=2, engine="sequential")
    path = tmp_path_factory.mktemp("report") / "report.html"
    report.write_html(problem, result, path, label="wait <b>", unit="hours", command=HOSTILE)
    return path, result


@pytest.fixture(scope="module")
def chosen(tmp_path_factory):
    designs = {"name": ["small", "medium", "<b>large"]} | support.DESIGNS
    problem = support.problem(designs=designs, limits={"fatigue": (None, 7.5)}, features=["load"])
    names = "interarrival_time_distribution", "hospitalisation probability", "temperature"
    problem = problem.replace(scenarios=support.SCENARIOS | {x: [1 / 3] * 10 for x in names})
    found = jo.select(
        problem, key=KEY, budget=360, cost="price", at_most=0.15, policy=support.SETTINGS
    )
    path = tmp_path_factory.mktemp("selection") / "report.html"
    report.write_html(problem, found, path)
    return path


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, path, width, **options):
    page, faults = browser.new_page(viewport={"width": width, "height": 800}, **options), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda x: faults.append(x))
    page.on("request", lambda x: x.url.startswith(("file:", "data:")) or faults.append(x.url))
    page.goto(path.as_uri())
    return page, faults


@pytest.mark.parametrize(("width", "media"), [(1280, "screen"), (390, "screen"), (718, "print")])
def test_nothing_is_cut_off_and_text_stays_text(browser, written, width, media):
    page, faults = opened(browser, written[0], width)
    page.emulate_media(media=media)
    assert page.inner_text("h1").startswith(
        "With the best decision, the chance that the expected wait <b> exceeds 1.5 hours is 1"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    spilt = "x => x.filter(x => x.scrollWidth > x.clientWidth + 1).map(x => x.textContent)"
    assert page.eval_on_selector_all("td, th, p, pre, dd", spilt) == []
    assert page.eval_on_selector_all("img", "x => x.map(x => x.naturalWidth > 0)") == [True] * 5
    sections = page.eval_on_selector_all("section", "x => x.map(x => x.id)")
    assert sections == ["curve", "drivers", "decisions", "scenarios", "settings"]
    assert page.inner_text("pre") == HOSTILE
    assert HOSTILE in page.inner_text(".rule")
    assert page.is_visible("#controls") == (media == "screen")
    assert not faults


def test_column_names_break_only_between_words(browser, chosen):
    page, _ = opened(browser, chosen, 900)
    split_words = """heads => heads.flatMap(head => {
        const texts = document.createTreeWalker(head, NodeFilter.SHOW_TEXT), found = [];
        while (texts.nextNode()) for (const word of texts.currentNode.data.matchAll(/[a-z]+/gi)) {
            const range = new Range();
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            if (range.getClientRects().length > 1) found.push(word[0]);
        }
        return found;
    })"""
    assert page.eval_on_selector_all("thead th", split_words) == []
    assert "0.3333" in page.inner_text("#rows tbody").split()


@pytest.mark.parametrize("width", [1280, 390])
def test_a_selection_opens_with_the_choice_and_its_picture(browser, chosen, width):
    page, faults = opened(browser, chosen, width)
    assert page.inner_text("h1") == "Choose <b>large."
    assert page.locator("header img").bounding_box()["y"] < 800
    assert page.inner_text(".chosen th") == "<b>large"
    assert "If load <= 4: overtime = 0" in page.inner_text("#decisions")
    assert page.inner_text("#own-risk").startswith("With overtime = 0 in every scenario")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not faults


@pytest.fixture(scope="module")
def economic_report(tmp_path_factory):
    x, costs, effects = economic.ades(np.random.default_rng(0), 2000)
    x[HOSTILE] = x.pop("OR")
    prices, options = np.linspace(0, 150_000, 11), ["<b>old", "$new$"]
    analysis = jo.psa(x, costs=costs, effects=effects, prices=prices, options=options)
    evsi = analysis.evsi(economic.side_effects, [10, 60, 1000])
    enbs = evsi.enbs(population=100, horizon=10, discount=0.035, unit_cost=2000)
    path = tmp_path_factory.mktemp("psa") / "report.html"
    groups = {"<i>both": ["Pc", HOSTILE]}
    analysis.write_html(path, groups=groups, evsi=evsi, enbs=enbs, currency="$", command=HOSTILE)
    return path


@pytest.mark.parametrize(("width", "media"), [(1280, "screen"), (390, "screen"), (718, "print")])
def test_the_report_of_a_psa(browser, economic_report, width, media):
    page, faults = opened(browser, economic_report, width)
    page.emulate_media(media=media)
    assert (
        page.inner_text("h1") == "At $75,000 per QALY, $new$ has the highest expected net benefit."
    )
    assert "The input with the highest EVPPI is Pse" in page.inner_text("header")
    assert "the best for the study is 60." in page.inner_text("#study .claim")
    assert page.inner_text("#options tbody th") == "<b>old"
    assert f"If {HOSTILE} were learned" in page.inner_text("#conditional")
    assert "cost-effective" not in " ".join(page.locator("#conditional figure").all_inner_texts())
    assert page.eval_on_selector_all("img", "x => x.map(x => x.naturalWidth > 0)") == [True] * 10
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    spilt = "x => x.filter(x => x.scrollWidth > x.clientWidth + 1).map(x => x.textContent)"
    assert page.eval_on_selector_all("td, th, p, pre", spilt) == []
    assert not faults


def test_sorting_takes_in_every_scenario(browser, written):
    path, result = written
    page, faults = opened(browser, path, 1280)
    before, means = page.inner_text("#rows tbody"), np.max(result.means, axis=1)
    for extreme in (means.argmin(), means.argmax()):
        page.click("#rows th >> text=Expected wait")
        assert page.inner_text("#rows td") == str(extreme)
    page.select_option("#sort", label="No.")
    page.click("#on")
    assert (page.inner_text("#rows td"), page.inner_text("#shown")) == (
        "20",
        "Rows 21 to 40 of 3,000",
    )
    assert not faults
    plain, _ = opened(browser, path, 1280, java_script_enabled=False)
    assert plain.inner_text("#rows tbody") == before
