"""The manual's examples run, and print the numbers that their comments promise."""

import collections
import decimal
import io
import re
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import jaxrotor

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?")


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def run(code):
    printed = collections.defaultdict(io.StringIO)

    def record(*values):
        print(*values, file=printed[sys._getframe(1).f_lineno])

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec(code, {"print": record, "__name__": "__main__"})
    plt.close("all")
    for number, stream in printed.items():
        line, output = code.splitlines()[number - 1], stream.getvalue()
        found = [float(text) for text in NUMBER.findall(output)]
        for promised in NUMBER.findall(line.partition("  # ")[2].replace("−", "-")):
            last_digit = 10.0 ** decimal.Decimal(promised).as_tuple().exponent
            assert any(abs(x - float(promised)) <= 0.6 * last_digit for x in found), (line, output)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(examples(page))


@pytest.mark.usefixtures("float32")
def test_the_readme_holds_in_float32(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(examples(README).replace('jax.config.update("jax_enable_x64", True)', ""))


def test_a_wrong_comment_is_caught():
    with pytest.raises(AssertionError):
        run("print(0.126)  # 0.12")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(jaxrotor.__file__).parent.parent))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_interface_page_lists_every_public_name():
    listed = set(re.findall(r"`(?:plot\.)?(\w+)", (ROOT / "docs/interface.md").read_text("utf-8")))
    assert {*jaxrotor.__all__, *jaxrotor.plot.__all__} - listed == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
