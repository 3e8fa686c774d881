"""The examples, the manual's code and the site."""

import importlib.util
import re

import pytest

from .helpers import ROOT, run_forked, run_python

EXAMPLES = sorted((ROOT / "docs/examples").glob("*.py"))


def require_imports(code):
    for module in re.findall(r"^(?:import|from) (torch|jax|ott|geomloss)\b", code, re.M):
        if not importlib.util.find_spec(module):
            pytest.skip(f"{module} is not installed")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_and_draws_what_it_says(script, tmp_path):
    require_imports(code := script.read_text("utf-8"))
    assert re.search(r"^\s*assert ", code, re.M), "an example checks its own result"
    assert run_forked(code, tmp_path)
    promised = set(re.findall(r"\w+\.png", code))
    assert {path.name for path in tmp_path.glob("*.png")} == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    require_imports(code_of(page))
    assert "finished" in run_forked(f"{code_of(page)}\nprint('finished')", tmp_path)


def test_the_site_builds_without_a_warning(tmp_path):
    pytest.importorskip("mkdocs", reason="needs the extra docs")
    run_python("-m", "mkdocs", "build", "--site-dir", tmp_path)  # strict, by mkdocs.yml
    reference = (tmp_path / "reference/index.html").read_text("utf-8")
    assert "Hessian" in reference and "n_neighbors" in reference
