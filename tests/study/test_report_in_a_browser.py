import json
import os
import re
import shutil
import subprocess

import pytest
from made_up import with_milestones

from jaxshade import study

NAMES = [
    "EBOwithCMAR",
    "LSHADE-SPACMA",
    "RB-IPOP-CMA-ES",
    "IDEbestNsize",
    "jSO",
    "MM_OED",
    "DES",
    "PPSO",
    "TLBO-FL",
]
MEASURE = """<script>onload = () => {
  document.querySelectorAll("details").forEach(fold => fold.open = true);
  const boxes = [document.documentElement, ...document.querySelectorAll(".scroll")];
  document.title = JSON.stringify({
    hidden: boxes.map(box => box.scrollWidth - box.clientWidth),
    shrunk: [...document.images].map(image => image.naturalWidth && image.width / image.naturalWidth),
  });
}</script>"""


@pytest.mark.slow
def test_ten_algorithms_fit_in_1300_pixels(tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium")
    page = study.report(with_milestones([*NAMES, "our_new_variant_with_a_long_name"], [1, 5]), out=tmp_path)
    page.write_text(page.read_text("utf-8") + MEASURE, "utf-8")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--window-size=1300,900", "--dump-dom"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium will not start as root without it
    shown = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, check=True, timeout=120
    ).stdout
    found = json.loads(re.search(rb"<title>(.*?)</title>", shown)[1])
    assert len(found["hidden"]) > 10
    assert max(found["hidden"]) == 0
    assert min(found["shrunk"]) > 0.8
