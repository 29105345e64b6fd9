import pytest

from tests.closed_fleet import operate
from tests.files import at, due, write_fleet
from valleyfill.model.errors import InputError, UnavailableError


def test_an_old_backup_learns_what_was_booked_since(site):
    site.open(at("0:00"), cap_kw=10)
    backup = site.folder / "backup"
    site.push("cap", '{"kw": 12}')
    operate(site.fleet_path, "backup", backup)
    first = site.add_car("first", due(at("3:00"), 95), 40)
    site.run_for(60)
    with pytest.raises(UnavailableError, match="in use"):
        operate(site.fleet_path, "restore", backup)
    site.stop_fleet()
    assert "before-restore-" in operate(site.fleet_path, "restore", backup)
    site.add_car("second", due(at("9:00"), 60), 40)
    site.start_fleet()
    site.run_for(120)
    assert first.kw > 0
    assert site.peak_kw() <= site.fleet_status()["cap_kw"] == 12


def test_a_wrong_file_is_never_restored_or_overwritten(site):
    site.open(at("0:00"), cap_kw=10)
    site.stop_fleet()
    backup = site.folder / "backup"
    ledger = site.folder / "fleet/state/ledger.sqlite"
    operate(site.fleet_path, "backup", backup)
    before = ledger.read_bytes()
    whole = backup.read_bytes()
    with pytest.raises(InputError, match="is no backup"):
        operate(site.fleet_path, "backup", ledger)
    with pytest.raises(InputError, match="of the fleet"):
        operate(write_fleet(site.folder / "other", site.broker, cap_kw=1, fleet="other"), "restore", backup)
    for damaged in (b"", b"time,kw\n", whole[:5000], whole[:8192] + bytes(4096) + whole[12288:]):
        backup.write_bytes(damaged)
        with pytest.raises(InputError, match=r"damaged|not a readable"):
            operate(site.fleet_path, "restore", backup)
    assert ledger.read_bytes() == before
