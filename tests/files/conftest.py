import pytest

import jaxepi as je


@pytest.fixture
def saved(tmp_path):
    """Saves a text, in which " / " ends a line."""

    def save(content):
        (path := tmp_path / "data.csv").write_text(content.replace(" / ", "\n"), encoding="utf-8")
        return path

    return save


@pytest.fixture
def table(saved):
    return lambda content, **options: je.Table(saved(content), **options)
