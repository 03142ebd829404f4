"""Areas by name and by code, in a header, a column or a title."""

import pytest

from ecogrid.errors import InputError
from ecogrid.sources.areas import EIC_CODES, area_name, area_of_column
from support.price_documents import slots


def table(header, *labels):
    rows = (f"\n2027-01-13T{n % 2:02}:00Z;{label};{n}" for n, label in enumerate(labels))
    return f"Time;{header};EUR/MWh" + "".join(rows)


def test_no_name_hides_a_zones_own_code():
    assert {area_name(zone) for zone in EIC_CODES} == set(EIC_CODES)


@pytest.mark.parametrize(
    ("name", "area"),
    [
        ("Germany/Luxembourg [€/MWh] Original resolutions", "DE-LU"),
        ("∅ DE/LU neighbours [€/MWh]", "DE-LU NEIGHBOURS"),
        ("DE/AT/LU [€/MWh]", "DE-AT-LU"),
        ("Italien (Nord) [€/MWh]", "IT-North"),
        ("Österreich [€/MWh]", "AT"),
        ("Daenemark 1 [EUR/MWh]", "DK1"),
        ("D?nemark 2 [?/MWh]", "DK2"),
        ("Schweden 4 [€/MWh]", "SE4"),
        ("Pris i Tyskland", "DE-LU"),
        ("Spotpris Østdanmark", "DK2"),
        ("Price Denmark (DK2)", "DK2"),
        ("Price Denmark", "DK"),
        ("DK_1_price_day_ahead", "DK1"),
        ("price_de_lu", "DE-LU"),
        ("price_es", "ES"),
        ("SpotPriceSE3", "SE3"),
        ("Price ESP", "ES"),
        ("Price IT_NORD", "IT-North"),
        ("Spread DK1-DK2 (EUR/MWh)", "DK1+DK2"),
        ("Price at hub, no VAT", None),
        ("price_no_vat", None),
        ("Price no 1", None),
        ("PRICE PT15M (EST)", None),
    ],
)
def test_a_columns_name_says_whose_prices_it_holds(name, area):
    assert area_of_column(name) == area


@pytest.mark.parametrize("header", ["Country", "Land", "Gebotszone", "MapCode", "Where"])
@pytest.mark.parametrize("label", ["Germany", "Deutschland", "Tyskland", "DE_LU", "DE"])
def test_a_column_of_areas_is_known_by_its_name_or_its_cells(read, header, label):
    assert read(table(header, label, label)).area == "DE-LU"


def test_a_column_of_other_words_holds_no_areas(read):
    assert read(table("Status", "FIN", "EST")).area is None


def test_a_zone_counts_before_its_country(read):
    content = table("Country;Zone", *["Denmark;DK1"] * 2, *["Denmark;DK2"] * 2)
    assert slots(read(content, area="Østdanmark")) == ["00:00-01:00 2", "01:00-02:00 3"]


@pytest.mark.parametrize(("title", "area"), [("Preise Spanien", "ES"), ("Elpriser, Danmark", None)])
def test_a_title_names_the_area_unless_it_is_the_markets_country(read, title, area):
    assert read(f"{title}\n{table('Note', '', '')}", default_area="DK2").area == area


@pytest.mark.parametrize("options", [{}, {"area": "DK2"}, {"default_area": "DK2"}])
@pytest.mark.parametrize("label", ["D?K22", "#REF!", "Denmark 3"])
def test_a_row_whose_area_may_be_misspelled_is_refused(read, label, options):
    with pytest.raises(InputError, match=r"Line 3: .* is not a known area"):
        read(table("Area", "DK2", label), **options)


def test_the_rows_of_an_unknown_area_are_named(read):
    series = read(table("Area", "DK2", "DK2", "Atlantis", "Atlantis"), area="DK2")
    assert slots(series) == ["00:00-01:00 0", "01:00-02:00 1"]
    assert series.warnings == ("Left out lines 4-5, whose area is not known: 'ATLANTIS'.",)


@pytest.mark.parametrize(("area", "prices"), [("ES", [1, 3]), ("AT", [1])])
def test_a_tables_lone_sequence_two_is_left_out_only_beside_a_local_auction(read, area, prices):
    rows = [(13, 1, 1), (13, 2, 2), (14, 2, 3)]
    content = "MTU (UTC),Area,Sequence,Price (EUR/MWh)" + "".join(
        f"\n{day}.01.2027 00:00 - {day}.01.2027 01:00,BZN|{area},Sequence {sequence},{price}"
        for day, sequence, price in rows
    )
    assert [price.value for price in read(content).prices] == prices
