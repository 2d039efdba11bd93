"""A report in headless Chromium."""

import base64
import shutil

import nibabel as nib
import numpy as np

# Base64 is made and read much faster than a list of numbers.
PIXELS = """c => new Promise(resolve => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1]);
    reader.readAsDataURL(new Blob([c.getContext("2d").getImageData(0, 0, c.width, c.height).data]));
})"""


class ViewerPage:
    """A report opened offline, from a copy that has none of the other results beside it."""

    def __init__(self, browser, folder):
        self.page = page = browser.new_page(viewport={"width": 1100, "height": 900}, offline=True)
        self.copy, self.problems = folder / "alone.html", []
        page.on("console", lambda message: self.problems.append(message.text))
        page.on("pageerror", lambda error: self.problems.append(error.stack))
        page.on("dialog", lambda dialog: (self.problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda x: self._is_own(x.url) or self.problems.append(x.url))

    def _is_own(self, url):
        return url.startswith((self.copy.as_uri(), "blob:"))

    def load(self, fitted):
        self.page.goto(shutil.copy(fitted.folder / "report.html", self.copy).as_uri())
        return self.page

    def open(self, fitted):
        self.load(fitted)
        return self.readout

    @property
    def readout(self):
        self.page.wait_for_selector("#viewer[aria-busy=false]")
        texts = self.page.locator("#viewer-readout :is(dt, dd)").all_inner_texts()
        return dict(zip(texts[::2], (x.replace("−", "-") for x in texts[1::2]), strict=True))

    @property
    def place(self):
        return [float(x) for x in self.readout["x, y, z"].split(", ")]

    def value_in(self, image):
        """An image's value at the cross."""
        index = nib.affines.apply_affine(np.linalg.inv(image.affine), self.place)
        return image.get_fdata()[*index.round().astype(int)]

    def choose(self, **menus):
        for name, value in menus.items():
            self.page.select_option(f"#viewer-{name}", value)
            assert self.readout

    def type(self, box, text):
        self.page.fill(box, text)
        self.page.press(box, "Enter")
        return self.readout

    def canvas(self, number):
        return self.page.locator("#viewer-panels canvas").nth(number)

    def click(self, number, across, down):
        box = self.canvas(number).bounding_box()
        self.canvas(number).click(position={"x": across * box["width"], "y": down * box["height"]})
        return self.readout

    def row(self, label, number, table="tail"):
        return self.page.locator(f"#term-{label} [data-table={table}] [data-cluster='{number}']")

    def click_row(self, label, number, table="tail"):
        self.row(label, number, table).click()
        return self.readout

    def pixels(self, number):
        assert self.readout
        canvas = self.canvas(number)
        pixels = np.frombuffer(base64.b64decode(canvas.evaluate(PIXELS)), np.uint8).astype(int)
        return pixels.reshape(-1, int(canvas.get_attribute("width")), 4)[..., :3]

    def coloured(self, number, side=1):
        """The warm or the cool pixels, as fractions of the canvas: down, then across."""
        pixels = self.pixels(number)
        return np.argwhere(side * (pixels[..., 0] - pixels[..., 2]) > 60) / pixels.shape[:2]

    def n_outlined(self, number):
        return np.sum(np.all(self.pixels(number) == 20, axis=2))
