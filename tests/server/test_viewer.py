"""The viewer in a real browser. Drawing in software is slow, so the window is small and tests share a page."""

import mimetypes
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import citydb
from citydb.server.cesium import CDN, find_cesium
from tests.server.serving import (
    EAST,
    MARKUP,
    NORTH,
    ODD_ID,
    PATIENCE_S,
    TOKEN,
    Served,
    gable,
    gable_lines,
    rows,
    saddle,
    survey,
)

FLAGS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-background-networking", "--disable-quic"]
FLAGS += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
WINDOW = {"width": 900, "height": 520}

PIXEL_OF = """(position) => {
    const { x, y } = citydb.scene.cartesianToCanvasCoordinates(Cesium.Cartesian3.fromDegrees(...position));
    return [Math.round(x), Math.round(y)];
}"""

# A WebGL canvas can be read only just after it is drawn.
WATCH_PIXEL = """([x, y]) => {
    const { scene } = citydb;
    const copy = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
    window.stopWatching?.();
    window.seen = [];
    window.stopWatching = scene.postRender.addEventListener(() => {
        copy.clearRect(0, 0, 1, 1);
        copy.drawImage(scene.canvas, x, y, 1, 1, 0, 0, 1, 1);
        seen.push([...copy.getImageData(0, 0, 1, 1).data].slice(0, 3));
    });
    scene.requestRender();
}"""

DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    for (const type of ["dragover", "drop"]) dispatchEvent(new DragEvent(type, { dataTransfer, cancelable: true }));
}"""

POSTS_OF_TWO_CLICKS = """async (button) => {
    const [send, methods] = [window.fetch, []];
    window.fetch = (url, options) => (methods.push(options?.method), send(url, options));
    button.click();
    button.click();
    await new Promise((sent) => setTimeout(sent));
    window.fetch = send;
    return methods.filter((method) => method === "POST").length;
}"""

EDIT_MESSAGE = ".toast[data-topic=edit]"
"""Messages of earlier tests may still be showing beside it."""

expect.set_options(timeout=PATIENCE_S * 1000)


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert path and find_cesium().folder, "these tests need Chromium and node_modules, which scripts/test installs"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@contextmanager
def viewing(browser, served, fragment=""):
    """A page that has loaded. It must ask no other host, and raise no error."""
    with browser.new_context(viewport=WINDOW, reduced_motion="reduce") as context:
        page, requests, errors = context.new_page(), [], []
        page.set_default_timeout(PATIENCE_S * 1000)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
        page.goto(served.url + fragment)
        expect(page.locator("#link")).to_have_text("Live")
        settle(page)
        yield page
        assert not errors
        assert not [url for url in requests if not url.startswith((served.url, "blob:", "data:")) or TOKEN in url]


@pytest.fixture(scope="module")
def town_page(browser, town):
    with viewing(browser, town) as page:
        yield page


@pytest.fixture
def page(town_page):
    """The town, seen whole, with nothing selected."""
    town_page.set_viewport_size(WINDOW)
    town_page.evaluate("() => citydb.panel.close()")
    town_page.select_option("#colour-by", "surface")
    town_page.click("#home")
    settle(town_page)
    return town_page


@pytest.fixture(scope="module")
def site_page(browser, site):
    with viewing(browser, site, f"#token={TOKEN}") as page:
        yield page


def settle(page):
    page.evaluate("() => new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
    page.wait_for_function("() => citydb.city.settled")


def on_roof(page, served, building):
    """The pixel in the middle of a building's southern roof face."""
    faces = served.json("collections/faces/items", building_id=building, kind="roof", azimuth="170..190")["features"]
    corners = faces[0]["geometry"]["coordinates"][0][1:]
    return page.evaluate(PIXEL_OF, [sum(values) / len(corners) for values in zip(*corners, strict=True)])


def colour_at(page, pixel):
    page.evaluate(WATCH_PIXEL, pixel)
    page.wait_for_function("() => seen.length")
    return page.evaluate("() => (stopWatching(), seen.at(-1))")


def hue(colour):
    return ("red", "green", "blue")[colour.index(max(colour))]


def open_unit(page, unit):
    page.click("#open-review")
    page.locator(".entry", has_text=unit).click()
    expect(page.locator(".plan").first).to_be_visible()


@contextmanager
def delaying(page, pattern):
    """The server acts on such requests at once, but the page gets the answers only when the block ends."""
    answers, holding = [], True

    def hold(route):
        response = route.fetch()
        if holding:
            answers.append((route, response))
        else:
            route.fulfill(response=response)

    page.route(pattern, hold)
    try:
        yield
    finally:
        holding = False
        for route, response in answers:
            route.fulfill(response=response)
        page.unroute_all(behavior="wait")


def show_unit(page, unit):
    page.evaluate("(id) => citydb.panel.open(citydb.unitPage(id))", unit)
    expect(page.locator(".plan").first).to_be_visible()


def set_height(page, point, z):
    page.get_by_role("button", name=f"Point {point}").click()
    page.get_by_label("z", exact=True).fill(str(z))
    page.keyboard.press("Enter")


def volume_of(served, building):
    return served.json(f"collections/buildings/items/{building}")["properties"]["volume"]


def test_it_opens_on_the_city_which_stands_on_a_ground(page, town):
    expect(page.locator("#totals")).to_contain_text("12 buildings")
    expect(page.locator("#notice")).to_be_hidden()
    for building in ("H0", "H3", "H8"):
        assert hue(colour_at(page, on_roof(page, town, building))) == "red"
    assert hue(colour_at(page, [450, 500])) == "green"
    height = page.evaluate("() => citydb.ground.heightAt(Cesium.Cartographic.fromCartesian(citydb.camera.view.target))")
    assert height == pytest.approx(2 + 43.5, abs=0.05)


def test_a_click_picks_the_right_building(page, town):
    for building, height, use in (("H5", "11.5 m", "school"), ("H4", "11.0 m", "house")):
        page.mouse.click(*on_roof(page, town, building))
        expect(page.locator("#panel-title")).to_have_text(building)
        expect(page.locator(".figures")).to_contain_text(height)
        expect(page.locator("#panel .pairs").first).to_contain_text(use)
    assert page.url.endswith("#id=H4")
    assert [hue(colour_at(page, on_roof(page, town, building))) for building in ("H4", "H5")] == ["blue", "red"]
    expect(page.locator("#panel tbody tr")).to_have_count(7)
    expect(page.locator("#panel .entry")).to_contain_text("OK")
    page.mouse.click(400, 90)
    expect(page.locator("#panel")).to_be_hidden()


def test_a_link_that_is_pasted_into_an_open_viewer_opens_its_building(page, town):
    page.goto(town.url + "#id=H3")
    expect(page.locator("#panel-title")).to_have_text("H3")


def test_search_goes_to_a_building_and_its_text_stays_text(page):
    page.keyboard.press("/")
    page.keyboard.type("school")
    expect(page.locator("#results strong")).to_have_text(["H1", "H5", "H9"])
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator("#panel-title")).to_have_text("H5")
    page.fill("#search", "castle")
    expect(page.locator("#results")).to_contain_text("Nothing matches")
    page.fill("#search", "onerror")
    page.get_by_role("option").filter(has_text=MARKUP).click()
    expect(page.locator("#panel-title")).to_have_text(ODD_ID)
    expect(page.locator("#panel dd", has_text=MARKUP)).to_be_visible()
    page.select_option("#colour-by", "attributes.use")
    expect(page.locator("#legend")).to_contain_text(MARKUP)
    assert page.evaluate("() => [window.hacked ?? 0, document.querySelectorAll('b, img[src=x]').length]") == [0, 0]


@pytest.mark.parametrize(
    ("by", "building", "label"),
    [
        ("height", "H0", "under"),
        ("height", "H10", "from"),
        ("attributes.use", "H1", "school"),
        ("attributes.volume", "H1", "large"),
        ("slope", "H2", "45° to 60°"),
        ("slope", "H10", "60° to 85°"),
        ("status", "H0", "OK"),
    ],
)
def test_a_roof_has_the_colour_that_the_legend_gives_it(page, town, by, building, label):
    page.select_option("#colour-by", by)
    expect(page.locator("#legend")).to_contain_text(label)
    legend = page.locator("#legend li").evaluate_all(
        "(all) => all.map((li) => [li.innerText, li.firstChild.style.background.match(/\\d+/g).map(Number)])"
    )
    seen = colour_at(page, on_roof(page, town, building))

    def unlike(entry):
        return sum((a / sum(seen) - b / sum(entry[1])) ** 2 for a, b in zip(seen, entry[1], strict=True))

    assert label in min([*legend, ["the roof's own red", [196, 103, 79]]], key=unlike)[0]


def test_the_keyboard_alone_moves_selects_and_closes(page, town):
    page.focus("#scene")
    before = on_roof(page, town, "H5")
    page.keyboard.press("ArrowLeft")
    assert on_roof(page, town, "H5")[0] > before[0] + 10
    distance = page.evaluate("() => citydb.camera.view.range")
    page.keyboard.press("+")
    assert page.evaluate("() => citydb.camera.view.range") < distance
    page.keyboard.press("/")
    page.keyboard.type("h6\n")
    expect(page.locator(".figures")).to_contain_text("12.0 m")
    page.keyboard.press("Escape")
    expect(page.locator("#panel")).to_be_hidden()
    page.focus("#scene")
    page.keyboard.press("Enter")
    expect(page.locator("#panel-title")).to_have_text("H6")
    expect(page.locator("#panel-title")).to_be_focused()
    page.keyboard.press("r")
    expect(page.locator("#panel")).to_contain_text("Nothing to review")
    page.keyboard.press("Escape")
    expect(page.locator("#scene")).to_be_focused()


def test_dragging_keeps_the_city_under_the_pointer(page, town):
    x, y = on_roof(page, town, "H5")
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x - 80, y + 40, steps=2)
    page.mouse.up()
    assert on_roof(page, town, "H5") == pytest.approx([x - 80, y + 40], abs=6)
    expect(page.locator("#panel")).to_be_hidden()


def test_on_a_narrow_screen_the_panel_leaves_the_building_in_view(page, town):
    page.set_viewport_size({"width": 360, "height": 640})
    page.fill("#search", "H9")
    page.keyboard.press("Enter")
    expect(page.locator(".figures")).to_be_visible()
    settle(page)
    for name in ("#search", "#open-review", "#open-upload", "#panel"):
        box = page.locator(name).bounding_box()
        assert box["x"] >= 0 and box["x"] + box["width"] <= 360
    assert 60 < on_roof(page, town, "H9")[1] < page.locator("#panel").bounding_box()["y"]


def test_from_an_empty_city_to_live_changes_without_a_blink(browser, empty):
    with viewing(browser, empty) as page:
        expect(page.locator("#notice")).to_contain_text("This city is empty")
        page.evaluate(DROP, ["first.csv", survey("first", gable())])
        for token in ("wrong", TOKEN):
            expect(page.locator("#token-refused")).to_be_visible(visible=token == TOKEN)
            page.fill("#token", token)
            page.keyboard.press("Enter")
        expect(page.locator("#panel")).to_contain_text("1 unit built")
        expect(page.locator("#totals")).to_contain_text("1 building")
        page.click("#panel-close")
        page.wait_for_function("() => citydb.camera.view.range < 200")
        settle(page)
        first, camera = on_roof(page, empty, "first"), page.evaluate("() => citydb.scene.camera.position.toString()")
        assert hue(colour_at(page, first)) == "red"

        page.evaluate(WATCH_PIXEL, first)
        for x in (20, -20):  # Built, and then measured again elsewhere.
            empty.add(survey("second", gable(), x, 0))
            pixel = on_roof(page, empty, "second")
            page.wait_for_function(
                "([x, y]) => citydb.city.settled && citydb.city.idAt({x, y}, 1) === 'second'", arg=pixel
            )
        assert {hue(colour) for colour in page.evaluate("() => seen")} == {"red"}
        assert page.evaluate("() => citydb.scene.camera.position.toString()") == camera
        assert hue(colour_at(page, pixel)) == "red"

        empty.process.kill()
        expect(page.locator("#link")).to_contain_text("No connection")
        page.mouse.click(*first)
        expect(page.locator("#panel")).to_contain_text("The server cannot be reached")


def test_a_review_is_resolved_by_choosing_an_alternative(site_page, site):
    assert site.add(survey("doubtful", saddle(), 100, 0))["counts"] == {"review": 1}
    assert TOKEN not in site_page.url
    other = site.json("units/doubtful")["alternatives"][1]["faces"]
    expect(site_page.locator("#waiting")).to_have_text(str(site.json("review")["count"]))
    open_unit(site_page, "doubtful")
    expect(site_page.locator(".plan .point")).to_have_count(4)
    site_page.get_by_label("Alternative 2").check()
    site_page.get_by_role("button", name="Use alternative 2").click()
    expect(site_page.locator(EDIT_MESSAGE)).to_contain_text("Chose alternative 2")
    undo = site_page.get_by_role("button", name="Undo").element_handle()  # It goes with its message.
    unit = site.json("units/doubtful")
    assert (unit["status"], unit["alternatives"][0]["faces"]) == ("ok", other)
    undo.dispatch_event("click")
    expect(site_page.locator(EDIT_MESSAGE)).to_contain_text("Undid")
    assert site.json("units/doubtful")["status"] == "review"


def test_a_csg_building_shows_its_tree(site_page, site):
    nave = {"name": MARKUP.replace("=", ""), "type": "gable", "length": 10, "width": 6, "height": 5, "slope": 40}
    with citydb.connect(site.database_url) as city:
        city.csg_add({"id": "drawn", "at": [EAST + 130, NORTH + 60, 2], "tree": {"type": "union", "of": [nave]}})
    site_page.evaluate("() => citydb.panel.open(citydb.featurePage('drawn'))")
    expect(site_page.locator("#panel")).to_contain_text("CSG tree")
    site_page.locator(".entry", has_text="drawn").click()
    expect(site_page.locator(".tree .tree")).to_contain_text(f"{nave['name']} gable on rectangle")
    expect(site_page.locator(".tree .tree")).to_contain_text("slope 40")


def test_a_failed_unit_is_mended_by_editing_its_points(site_page, site):
    twisted = [("BP", 0, 0, 8), ("BP", 10, 6, 8), ("BP", 10, 0, 8), ("BP", 0, 6, 8), ("GP", -1, -1, 2)]
    site.add(survey("crossed", twisted, 100, 20))
    open_unit(site_page, "crossed")
    for number in (2, 3):
        site_page.click(f".point[data-number='{number}']")
    site_page.get_by_role("button", name="Swap").click()
    expect(site_page.locator("#panel .pill")).to_have_text("OK")
    set_height(site_page, 5, 1)
    expect(site_page.locator(EDIT_MESSAGE)).to_contain_text("Changed point 5")
    undo = site_page.get_by_role("button", name="Undo").element_handle()
    assert volume_of(site, "crossed") == pytest.approx(60 * 7)

    lowered = {"point": 5, "x": EAST + 99, "y": NORTH + 19, "z": 0}
    assert site.post("units/crossed/edit", {"move": [lowered], "operator": "colleague"}).status_code == 200
    expect(site_page.locator(".history")).to_contain_text("colleague")
    undo.dispatch_event("click")
    expect(site_page.locator(".toast.failed")).to_contain_text("has changed since")
    assert volume_of(site, "crossed") == pytest.approx(60 * 8)


def test_undo_works_before_the_page_has_caught_up_and_once_for_two_clicks(site_page, site):
    site.add(survey("hasty", gable(), 160, 0))
    show_unit(site_page, "hasty")
    with delaying(site_page, "**/viewer/data/unit?*"):
        set_height(site_page, 7, 1)
        expect(site_page.locator(EDIT_MESSAGE)).to_contain_text("hasty: Changed point 7")
        assert volume_of(site, "hasty") == pytest.approx(60 * 8.5)
        assert site_page.get_by_role("button", name="Undo").evaluate(POSTS_OF_TWO_CLICKS) == 1
        expect(site_page.locator(EDIT_MESSAGE)).to_contain_text("hasty: Undid")
    assert volume_of(site, "hasty") == pytest.approx(60 * 7.5)


def test_a_unit_can_be_edited_again_as_soon_as_its_page_shows_the_last_edit(site_page, site):
    site.add(survey("brisk", gable(), 160, 20))
    show_unit(site_page, "brisk")
    with delaying(site_page, "**/units/brisk/edit?*"):
        for steps, z in ((2, 1), (3, 0)):
            set_height(site_page, 7, z)
            expect(site_page.locator(".history li")).to_have_count(steps)
    assert volume_of(site, "brisk") == pytest.approx(60 * 9.5)


def test_two_clicks_on_an_edit_make_one(site_page, site):
    site.add(survey("twice", gable(), 160, 40))
    show_unit(site_page, "twice")
    site_page.get_by_role("button", name="Point 3").click()
    assert site_page.get_by_role("button", name="Drop").evaluate(POSTS_OF_TWO_CLICKS) == 1
    expect(site_page.locator(".plan .point")).to_have_count(5)


def test_a_line_of_a_group_is_dropped(site_page, site):
    site.add(f"code,x,y,z\nGP,{EAST + 99},{NORTH + 39},2\n")
    group = site.add(gable_lines(100, 40))["units"][0]["id"]
    show_unit(site_page, group)
    expect(site_page.locator(".plan .line")).to_have_count(7)
    site_page.locator("summary", has_text="Roof lines").click()
    site_page.get_by_role("button", name="Line 7").click()
    site_page.get_by_role("button", name="Drop").click()
    expect(site_page.locator(".plan .line")).to_have_count(6)


def test_a_file_is_sent_with_its_options_and_a_bad_one_is_explained(site_page, site):
    def choose(name, text):
        site_page.set_input_files("#files", {"name": name, "mimeType": "text/csv", "buffer": text.encode()})

    site_page.click("#open-upload")
    choose("notes.csv", "remember,the,milk\n")
    expect(site_page.locator("#panel .callout.failed")).to_contain_text("notes.csv")
    site_page.locator("summary", has_text="Options").click()
    site_page.get_by_label("Columns").fill("unit,code,x,y,z")
    site_page.get_by_label("Operator").fill("ada")
    held = []
    site_page.route("**/measurements?*", lambda route: held.append(route), times=1)
    with site_page.expect_request("**/measurements?*"):
        choose("notes.csv", "remember,the,milk\n")
    choose("bare.csv", rows("chosen", gable(), 100, 60))
    site_page.get_by_label("Operator").fill("for the next file")
    held[0].continue_()
    expect(site_page.locator("#panel .callout.ok")).to_have_text("1 unit built.")
    assert site.json("units/chosen")["history"][0]["operator"] == "ada"


def test_without_an_install_cesium_must_come_from_the_cdn_unaltered(browser, town, tmp_path):
    """The CDN is played by the installed copy."""

    def as_cdn(route):
        file = find_cesium().folder / route.request.url.removeprefix(CDN)
        body = file.read_bytes() + (b";" if altered else b"")
        route.fulfill(
            body=body, content_type=mimetypes.guess_type(file)[0], headers={"Access-Control-Allow-Origin": "*"}
        )

    away = "from citydb.server import cesium; cesium.CHECKOUT /= 'away'; from citydb_cli.main import main; main()"
    with Served(town.database_url, ("-c", away), tmp_path) as served, browser.new_page(viewport=WINDOW) as page:
        assert "npm install" in served.messages()
        page.route(f"{CDN}**", as_cdn)
        altered = True
        page.goto(served.url, timeout=0)
        expect(page.locator("#notice")).to_contain_text("CesiumJS did not load")
        altered = False
        page.get_by_role("button", name="Try again").click(no_wait_after=True)
        expect(page.locator("#link")).to_have_text("Live")
        page.set_default_timeout(PATIENCE_S * 1000)
        settle(page)
        assert hue(colour_at(page, on_roof(page, served, "H0"))) == "red"
