import html
import json
import os
import re
import shutil
import subprocess

import pytest

from ccns.support.page import Page, new_figure

HOSTILE = '"><img src=x onerror=alert(1)><script>alert(1)</script>'
PROBE = """<body><script>
const seen = [];
for (const width of [1280, 360]) {
  const frame = Object.assign(document.createElement("iframe"), {src: "report.html", width, height: 800});
  frame.onload = () => {
    const page = frame.contentDocument;
    page.querySelector("details").open = true;
    seen.push({
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      pictures: [...page.images].map(image => image.naturalWidth > 0),
      scripts: page.scripts.length,
      title: page.querySelector("h1").textContent,
    });
    document.title = JSON.stringify(seen);
  };
  document.body.append(frame);
}
</script>"""


def test_a_page_fits_a_laptop_and_a_phone_and_keeps_text_as_text(tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    page, figure = Page(HOSTILE), new_figure()
    figure.subplots().plot([0, 1])
    page.tiles({HOSTILE: HOSTILE, "x" * 80: "1"})
    page.table([HOSTILE] * 12, [[1234.5] * 11 + [HOSTILE]])
    for add in (page.heading, page.text, page.notice):
        add(HOSTILE + "w" * 200)
    page.plot("plot", HOSTILE, lambda: figure)
    page.listing(HOSTILE, HOSTILE * 10)
    page.write(tmp_path / "report.html")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom" + " no-sandbox" * (
        os.geteuid() == 0
    )
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert seen == [{"overflow": 0, "pictures": [True], "scripts": 0, "title": HOSTILE}] * 2
