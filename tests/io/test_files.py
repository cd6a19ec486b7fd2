import errno

import pytest

import hiercred as hc
from hiercred.io import files


def test_a_folder_that_refuses_a_file_is_reported_under_the_users_name_for_it(monkeypatch):
    """A test cannot make such a folder for every user, so the system's refusal is imitated."""

    def refuse(path, mode):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(files, "open", refuse, raising=False)
    with pytest.raises(PermissionError, match="Permission denied: 'tariff.json'$"):
        hc.Tariff(1, {}).save("tariff.json")
