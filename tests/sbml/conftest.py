import pytest

import amsjax


@pytest.fixture
def read(tmp_path):
    def read(text, **parameters):
        path = tmp_path / "model.xml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return amsjax.read_sbml(path, parameters)

    return read
