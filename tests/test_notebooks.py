"""The notebooks as they are saved, and their first cell with pip and Colab mocked. `.ci/run` runs them for real."""

import importlib.metadata
import importlib.util
import io
import json
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

COLAB = Path(__file__).resolve().parents[1] / "colab"
NOTEBOOKS = sorted(COLAB.glob("*.ipynb"))
WHEEL = "bob_jax-0.1.0-py3-none-any.whl"
URL = "git+https://example.org/bob_jax.git"
REPOSITORY = "pyproject.toml", "bob_jax/__init__.py"

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path):
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


SETUP = "".join(cells(COLAB / "tour.ipynb")[0]["source"])


def checkout(folder):
    (folder / "bob_jax").mkdir(parents=True)
    for name in REPOSITORY:
        (folder / name).touch()
    return folder


def zipped(names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return buffer.getvalue()


class Kernel:
    """An empty folder, with no bob_jax and no Colab, and a pip that only takes notes."""

    def __init__(self, monkeypatch, folder):
        self.monkeypatch, self.folder = monkeypatch, folder
        self.spec, self.versions, self.upgrades, self.pip_error, self.installed = None, {}, {}, "", []
        monkeypatch.chdir(folder)
        monkeypatch.delenv("BOB_JAX_SOURCE", raising=False)
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
        monkeypatch.setitem(sys.modules, "google.colab", None)

    def source(self, source):
        self.monkeypatch.setenv("BOB_JAX_SOURCE", str(source))

    def importable_from(self, folder):
        self.spec = SimpleNamespace(origin=str(folder / "bob_jax" / "__init__.py"))

    def on_colab(self, uploads):
        colab = SimpleNamespace(files=SimpleNamespace(upload=lambda: uploads))
        self.monkeypatch.setitem(sys.modules, "google.colab", colab)

    def _version(self, name):
        if name not in self.versions:
            raise importlib.metadata.PackageNotFoundError(name)
        return self.versions[name]

    def _pip(self, command, **options):
        assert command[:-1] == [sys.executable, "-m", "pip", "install", "-q"]
        self.installed.append(command[-1])
        self.versions |= self.upgrades
        return subprocess.CompletedProcess(command, int(bool(self.pip_error)), "", self.pip_error)

    def run(self, loaded=None):
        """Run the cell in a kernel that has imported these versions. Returns all that pip was asked for."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(subprocess, "run", self._pip)
            patch.setattr(importlib.metadata, "version", self._version)
            patch.setattr(importlib.util, "find_spec", lambda name: self.spec)
            for name, version in (loaded or {}).items():
                patch.setitem(sys.modules, name, SimpleNamespace(__version__=version))
            exec(SETUP, {})
        return self.installed


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    return Kernel(monkeypatch, tmp_path.resolve())


def test_no_notebook_is_missing():
    assert {path.stem for path in NOTEBOOKS} >= {"blending", "bounds", "learning", "paging", "tour"}


@each_notebook
def test_the_first_cell_is_shared_and_has_no_output(path):
    first = cells(path)[0]
    assert (first["cell_type"], "".join(first["source"]), first["outputs"]) == ("code", SETUP, [])


@each_notebook
def test_it_is_saved_with_clean_outputs(path):
    code = [cell for cell in cells(path) if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"Warning|(?<!\S)/\w+/", text), "a warning or a path"
    assert path.stat().st_size < 300_000


@each_notebook
def test_its_links_lead_to_files(path):
    prose = "".join("".join(cell["source"]) for cell in cells(path) if cell["cell_type"] == "markdown")
    for target in re.findall(r"\]\(([^):#]+)[)#]", prose):
        assert (COLAB / target).is_file(), target


def test_a_given_source_comes_first(kernel):
    kernel.importable_from(checkout(kernel.folder) / "site-packages")
    kernel.source(URL)
    assert kernel.run() == [URL]


def test_an_importable_package_is_left_alone(kernel):
    kernel.importable_from(checkout(kernel.folder) / "site-packages")
    assert kernel.run() == []


def test_an_enclosing_checkout_is_installed(kernel, monkeypatch):
    monkeypatch.chdir(checkout(kernel.folder) / "bob_jax")
    kernel.on_colab({})
    assert kernel.run() == [str(kernel.folder)]


@pytest.mark.parametrize("installed", [False, True])
def test_the_top_of_a_checkout_gets_its_dependencies_once(kernel, installed):
    kernel.importable_from(checkout(kernel.folder))
    kernel.versions = {"bob-jax": "0.1.0"} if installed else {}
    assert kernel.run() == ([] if installed else [str(kernel.folder)])


@pytest.mark.parametrize("spec", [None, SimpleNamespace(origin=None)], ids=["nothing", "a folder of that name"])
def test_with_no_source_it_says_what_to_do(kernel, spec):
    kernel.spec = spec
    with pytest.raises(RuntimeError, match=r"not on PyPI.*BOB_JAX_SOURCE"):
        kernel.run()
    assert kernel.installed == []


@pytest.mark.parametrize("name", ["bob-jax", "bob_jax"])
def test_it_never_installs_by_name(kernel, name):
    kernel.source(name)
    with pytest.raises(RuntimeError, match="not a URL, a file or a checkout"):
        kernel.run()
    assert kernel.installed == []


@pytest.mark.parametrize("name", [WHEEL, WHEEL.replace(".whl", " (1).whl")])
def test_colab_takes_a_wheel(kernel, name):
    kernel.on_colab({"notes.txt": b"", name: b"wheel"})
    (wheel,) = map(Path, kernel.run())
    assert (wheel.name, wheel.read_bytes()) == (WHEEL, b"wheel")


@pytest.mark.parametrize("top", ["", "bob_jax-main/", "bob_jax/"])
def test_colab_takes_a_zip_of_the_repository(kernel, top):
    kernel.on_colab({"project.zip": zipped(["__MACOSX/litter", *(top + name for name in REPOSITORY)])})
    (folder,) = map(Path, kernel.run())
    assert all((folder / name).is_file() for name in REPOSITORY)


@pytest.mark.parametrize(
    ("uploads", "message"),
    [
        ({}, "Run this cell again"),
        ({"prices.csv": b""}, "Run this cell again"),
        ({"project.zip": b"cut short"}, "not a zip file"),
        ({"project.zip": zipped(["other/pyproject.toml"])}, "does not hold the repository"),
    ],
)
def test_colab_refuses_other_uploads(kernel, uploads, message):
    kernel.on_colab(uploads)
    with pytest.raises(RuntimeError, match=message):
        kernel.run()
    assert kernel.installed == []


def test_the_cuda_plugin_is_upgraded_with_jax(kernel):
    kernel.versions = {"jax-cuda12-plugin": "0.7.2"}
    kernel.on_colab({WHEEL: b""})
    assert kernel.run()[-1].endswith(f"{WHEEL}[cuda]")
    kernel.source(URL)
    assert kernel.run()[-1] == f"bob-jax[cuda] @ {URL}"
    kernel.source("git+file:///clone")
    assert kernel.run()[-1] == "bob-jax[cuda] @ git+file://localhost/clone"
    kernel.source(checkout(kernel.folder / "clone"))
    assert kernel.run()[-1] == f"{kernel.folder / 'clone'}[cuda]"


def test_a_failure_of_pip_is_shown(kernel):
    kernel.source(URL)
    kernel.pip_error = "No space left on device"
    with pytest.raises(RuntimeError, match=kernel.pip_error):
        kernel.run()


@pytest.mark.parametrize(
    ("name", "old", "new"), [("jax", "0.7.2", "0.10.2"), ("numpy", "2.0.2", "2.1.0"), ("pandas", "2.2.2", "2.2.3")]
)
def test_it_asks_for_a_restart_until_the_old_version_is_gone(kernel, monkeypatch, name, old, new):
    kernel.source(URL)
    kernel.versions, kernel.upgrades = {name: old}, {name: new}
    with pytest.raises(RuntimeError, match=f"Restart the runtime.*{name} {old}"):
        kernel.run(loaded={name: old})
    monkeypatch.delenv("BOB_JAX_SOURCE")
    kernel.importable_from(kernel.folder / "site-packages")
    with pytest.raises(RuntimeError, match="Restart the runtime"):
        kernel.run(loaded={name: old})
    assert kernel.run(loaded={name: new}) == [URL]


def test_upgrading_what_was_never_imported_needs_no_restart(kernel, monkeypatch):
    monkeypatch.delitem(sys.modules, "pyarrow", raising=False)
    kernel.source(URL)
    kernel.versions, kernel.upgrades = {"pyarrow": "17.0.0"}, {"pyarrow": "18.0.0"}
    assert kernel.run() == [URL]
