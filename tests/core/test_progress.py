import io
import sys
import types
import warnings

import pytest

from mnpbridge.core import progress


class _Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "setting", "shown"),
    [
        (_Terminal, "auto", True),
        (io.StringIO, "auto", False),
        (_Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_bar_appears_only_where_it_is_watched(monkeypatch, stream, setting, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.showing(setting):
        assert list(progress.track(range(3), "Counting", 3)) == [0, 1, 2]
    assert ("Counting" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("has_widgets", [False, True])
def test_a_bar_in_a_notebook_leaves_the_warning_filters_alone(monkeypatch, has_widgets):
    from tqdm import notebook, std

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(notebook, "IProgress", object if has_widgets else None)
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")  # It swaps the filters of all threads.
        assert progress._bar_class() is (notebook.tqdm if has_widgets else std.tqdm)
        patch.delitem(sys.modules, "IPython")
        with progress.showing(True):
            assert list(progress.track(range(3), "Counting")) == [0, 1, 2]
