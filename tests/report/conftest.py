import shutil

import pytest

# The browser opens local files only, and must not call its maker either.
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="install playwright to test the page in a browser")
    found = [path for name in ("chromium", "chromium-browser", "google-chrome") if (path := shutil.which(name))]
    if not found:
        pytest.skip("put chromium on PATH to test the page in a browser")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=found[0], args=OFFLINE)
        yield chromium
        chromium.close()


class Tab:
    """A page in the browser, used through its pointer and its text."""

    def __init__(self, page):
        self.page = page

    def settle(self):
        self.page.wait_for_selector("#map[aria-busy=false]", timeout=120_000)

    def centre(self, place):
        return self.page.evaluate("place => report.map.centre(place)", place)

    def point_at(self, x, y):
        box = self.page.locator("#map").bounding_box()
        self.page.mouse.move(float(box["x"] + x), float(box["y"] + y))

    def hover(self, place):
        """The name in the tip, and its values by layer."""
        self.point_at(*self.centre(place))
        return self.values("#tip")

    def values(self, box):
        assert self.page.is_visible(box)
        cells = self.page.locator(f"{box} span").all_text_contents()
        return self.page.text_content(f"{box} strong"), dict(zip(cells[::2], cells[1::2], strict=True))

    def colour(self, x, y):
        """Red, green, blue and opacity on the map."""
        return self.page.evaluate("([x, y]) => [...report.map.context.getImageData(x, y, 1, 1).data]", [x, y])

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        self.settle()


@pytest.fixture
def visit(browser):
    """Opens a file. The test fails if the page logs an error, opens a dialog or asks for anything else."""
    context = browser.new_context(viewport={"width": 1280, "height": 900}, offline=True)
    problems = []

    def open_file(path):
        page = context.new_page()
        address = path.resolve().as_uri()
        page.on("pageerror", problems.append)
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("request", lambda asked: asked.url.startswith((address, "data:")) or problems.append(asked.url))
        page.goto(address)
        tab = Tab(page)
        tab.settle()
        return tab

    yield open_file
    context.close()
    assert not problems
