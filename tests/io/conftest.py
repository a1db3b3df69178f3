import pytest

from kronflow.model.errors import InputError


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly, and return its path."""

    def write(content, name="units.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def refused():
    """Call a reader that must refuse its input, and return the error."""

    def call(read, *arguments):
        with pytest.raises(InputError) as caught:
            read(*arguments)
        return caught.value

    return call
