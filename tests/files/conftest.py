import csv
import io

import pytest


@pytest.fixture
def run(tmp_path, command):
    """Price a book from text or bytes with the command, and give its exit status, output rows and messages."""

    def priced(content, *flags):
        (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        status, _, errors = command("book", tmp_path / "in.csv", "-o", tmp_path / "out.csv", *flags)
        text = (tmp_path / "out.csv").read_text(encoding="utf-8") if status < 2 else ""
        return status, list(csv.DictReader(io.StringIO(text))), errors

    return priced
