import pytest

from jwc._cli.files import read_table

pytestmark = pytest.mark.filterwarnings("error")

LABELS = [
    ("cp1252", "Genève,Zürich"),
    ("cp1252", "São Paulo,Köln,Århus,L’Haÿ,España,Ísafjörður,20 °C,µg/m³"),
    ("cp1252", "é,à"),
    ("mac_roman", "Genève,Zürich"),
    ("mac_roman", "Köln,München"),
    ("mac_roman", "Montréal,Québec"),
    ("cp1250", "Łódź,Kraków,Gdańsk"),
    ("cp1250", "Plzeň,Třebíč,Brno"),
    ("cp1250", "Šibenik,Čakovec"),
    ("cp1251", "Москва,Казань"),
    ("cp1251", "да,нет"),
    ("cp1251", "мужской,женский"),
    ("cp1253", "Αθήνα,Πάτρα"),
    ("cp932", "東京,大阪"),
    ("cp932", "男,女"),
    ("cp932", "はい,いいえ,ソフト"),
    ("gb18030", "北京,上海"),
    ("cp949", "서울,부산"),
    ("cp950", "台北,高雄"),
]


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "t").write_bytes(data)
        return read_table(tmp_path / "t", **options)

    return read


def table(cells, encoding):
    return ("y;v\r\n" + "".join(f"1;{cell}\r\n" for cell in cells)).encode(encoding)


@pytest.mark.parametrize(("encoding", "labels"), LABELS)
@pytest.mark.parametrize("copies", [1, 60])
def test_the_code_page_is_guessed_and_named(read, encoding, labels, copies):
    cells = labels.split(",") * copies
    with pytest.warns(UserWarning, match=f"{encoding}.*{cells[0]}.*--encoding"):
        assert read(table(cells, encoding))["v"].tolist() == cells


def test_no_warning_without_a_guess(read):
    data = table(["Genève", "Zürich"], "cp1252")
    assert read(data, encoding="cp1252")["v"].tolist() == ["Genève", "Zürich"]
    assert read(data, columns=lambda names: ["y"])["y"].tolist() == [1, 1]
    assert read("a,b\nKöln,".encode() + b"K\xf6ln\n", columns=lambda names: ["a"])["a"].tolist() == ["Köln"]


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "âge"), ("cp1251", "возраст")])
def test_names(read, encoding, name):
    with pytest.warns(UserWarning, match=encoding):
        assert read(f"y,{name}\n1,2\n".encode(encoding), columns=lambda names: [name]).to_dict("list") == {name: [2]}


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman"])
def test_spaces_between_thousands(read, encoding):
    with pytest.warns(UserWarning, match=encoding):
        assert read(table(["1\xa0234,5", "2\xa0000"], encoding))["v"].tolist() == [1234.5, 2000]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table(["Köln"], "utf-8") + b"1;K\xf6ln\n", "line 3.*Two encodings"),
        (table(["Москва"], "utf-8") + "1;Москва\n".encode("cp1251"), "line 3.*Two encodings"),
        (b"\xef\xbb\xbf" + table(["Köln"], "cp1252"), "line 2.*not UTF-8"),
        (table(["Bogot", "Bogotá"], "cp850"), "line 2.*one level"),
        (table(["–5", "–7"], "mac_roman"), "line 2.*the number '–5' in mac_roman"),
        (table(["1", "2", "é"], "cp1252"), "line 4.*not a number"),
    ],
)
def test_refused_where_the_guess_could_change_a_fit(read, data, message):
    with pytest.raises(ValueError, match=f"{message}.*--encoding"):
        read(data)
