from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from coordinator.negotiation.admm import Station
from coordinator.negotiation.forecast import daily, market_on, slot_edges
from coordinator.settings.file import FeederFile
from drivers.errors import InputError
from drivers.files.config import read_toml
from drivers.series import Series

EXAMPLE = Path(__file__).parents[3] / "examples" / "feeder.toml"
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bus = 18", "bus = 99", r"stations\[depot\].bus: ieee33 has no bus 99"),
        ('"mall"', '"hub"', "duplicate id 'hub'"),
        ('network = "ieee33"', 'network = "gone.m"', "gone.m"),
        ("[prices]", "v_min_pu = 1.1\n[prices]", "v_min_pu"),
        ("[prices]", "[runs]\nband_minutes = 15\n[prices]", "band_minutes"),
        ("[prices]", '[broker]\nlisten = "0.0.0.0:1883"\n[prices]', "beyond loopback"),
        ("[prices]", '[broker]\n[mqtt]\nbroker = "localhost:1"\n[prices]', "keep one of the two"),
        ("[prices]", '[feeds]\nprice = { file = "a", topic = "b" }\n[prices]', "feeds.price.*exactly one"),
        ("0.01", "nan", "export_price_per_kwh"),
    ],
)
def test_a_wrong_file_names_the_key(tmp_path, old, new, message):
    (tmp_path / "feeder.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "feeder.toml", FeederFile).load_network()


def test_the_examples_defaults_are_safe_all_day():
    settings = read_toml(EXAMPLE, FeederFile)
    stations = [Station(one.id, one.bus, *one.limits_kw) for one in settings.stations]
    market = market_on(settings, settings.load_network(), slot_edges(1e9, 1e9 + 86400, 900), {}, stations)
    defaults_kw = np.outer([one.default_import_kw for one in settings.stations], market.hours > 0)
    assert market.flow(defaults_kw).excess_pu.max() < 0


def test_daily_lists_follow_the_local_clock_when_it_changes():
    midnight = datetime(2026, 10, 25, tzinfo=BERLIN).timestamp()
    assert daily(range(24), midnight + 3600.0 * np.arange(6), BERLIN) == pytest.approx([0, 1, 2, 2, 3])


def test_unpublished_prices_repeat_the_day_before_but_unknown_load_is_the_files():
    settings, edges = read_toml(EXAMPLE, FeederFile), 1_780_264_800 + 43200.0 * np.arange(5)
    series = {"price": Series(edges[:3], np.array([0.2, -0.1])), "load": Series(edges[:2], np.array([371.5]))}
    market = market_on(settings, settings.load_network(), edges, series, ())
    assert market.buy_per_kwh == pytest.approx([0.2, -0.1, 0.2, -0.1])
    assert market.load_scale == pytest.approx([0.1, 0.475, 0.3925, 0.475])
