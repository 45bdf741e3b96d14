import io

import pytest

from rx_aue.cli.console import tolerate_any_console


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("ascii", b"_#s2 -3 +/-1 e R? \xff"),
        ("cp1252", b"_#s\xb2 -3 \xb11 \xe9 R? \xff"),
        ("utf-8", "▁█σ² −3 ±1 é R̃漢 ".encode() + b"\xff"),
    ],
)
def test_text_reaches_any_console_as_nearly_as_it_can(encoding, shown, monkeypatch):
    for name in ("sys.stdout", "sys.stderr"):
        monkeypatch.setattr(name, console := io.TextIOWrapper(io.BytesIO(), encoding))
    tolerate_any_console()
    print("▁█σ² −3 ±1 é R̃漢 \udcff", end="", file=console, flush=True)
    assert console.buffer.getvalue() == shown
