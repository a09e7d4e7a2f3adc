import pytest

from asyncmpc.cli import main


@pytest.fixture
def asyncmpc(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["asyncmpc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run
