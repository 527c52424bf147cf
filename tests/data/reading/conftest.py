import pytest

import covrisk as cr


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return cr.read_table(tmp_path / "t.csv", **options)

    return read
