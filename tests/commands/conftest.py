import json

import pytest

from ssconverge._offline.cli import main


@pytest.fixture
def cli(tmp_path, capsys):
    def run(command, content, *options, name="log.csv", as_json=True):
        path = content if hasattr(content, "exists") else tmp_path / name
        if path is not content:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        code = main([command, str(path), *map(str, options), *["--json"] * as_json])
        out, err = capsys.readouterr()
        if code:
            assert not out and err.count("\n") == 1
            return err
        return json.loads(out, parse_constant=pytest.fail) if as_json else out

    return run
