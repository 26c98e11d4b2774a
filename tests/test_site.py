"""The site's settings, on a few small pages. `make docs` builds the real ones."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("myst_nb")

SETTINGS = Path(__file__).parents[1] / "docs" / "site"
PAGES = {
    "README.md": "# Home\n\nSee [the model](docs/model.md#values) and [more](docs/model.md#lost).",
    "docs/index.md": "# The manual\n\n## Methods\n\n- [The model](model.md)\n",
    "docs/stray.md": "# Stray\n",
    "docs/model.md": r"""# The model

## Values

A mug costs $5 or $10, and is worth $V_t(y)$. See [nothing](missing.md) and [nowhere](#gone).

$$
\begin{aligned}
V_t(y) &= V_{t-1}(y) - h y + \max_{p \ge d_k \ge 0} \Big\{ \lambda_P \, \beta_P(p) (p - \Delta) \\
&\quad + \sum_{k=1}^n \hat q_k \bar F(p) \Big\} \\
\Delta &= \frac{\text{this one}}{\mathbb{E}[\min(y, N)]} \qquad \operatorname{Poisson}(q)
\end{aligned}
$$

$$
\nonsense x
$$

```toml title="shop.toml"
days = 7
```
""",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "docs").mkdir()
    for name, text in PAGES.items():
        (folder / name).write_text(text)
    quick = ["-D", "extensions=myst_nb,mathml,plain_markdown"]
    command = [sys.executable, "-m", "sphinx", "-qW", "-c", SETTINGS, *quick, "docs", "out"]
    return folder / "out", subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("fault", ["missing.md", "'gone'", "'lost'", "stray.md", r"\nonsense"])
def test_a_fault_is_named(site, fault):
    assert site[1].returncode == 1 and fault in site[1].stderr


def test_equations_are_typeset_and_money_is_not(site):
    page = (site[0] / "model.html").read_text(encoding="utf-8")
    assert page.count("<math") == 3 and page.count("<mtr>") == 3 and "\\{" not in page
    assert "costs $5 or $10" in page and '<span class="caption-text">shop.toml' in page


def test_the_home_page_is_the_readme(site):
    home = (site[0] / "index.html").read_text(encoding="utf-8")
    assert 'href="model.html#values"' in home and "Methods" in home and "The manual" not in home


def test_pages_load_nothing_from_a_network(site):
    fetch = re.compile(r"""(src=|<link[^>]*href=|url\(|@import )["']?(https?:)?//""")
    files = [*site[0].glob("*.html"), *site[0].rglob("*.css")]
    assert files and not [f for f in files if fetch.search(f.read_text(encoding="utf-8"))]
