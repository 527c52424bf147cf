import pytest

import covrisk as cr


def read(tmp_path, labels, page, rows=6, sign=""):
    lines = [f"{labels[i % len(labels)]};{i},50{sign}" for i in range(rows)]
    (tmp_path / "a.csv").write_bytes("\n".join(["line;loss", *lines]).encode(page))
    return cr.read_table(tmp_path / "a.csv")["line"].unique().tolist()


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        ("cp1252", "Zürich,Genève"),
        ("cp1252", "Zahlungsüberwachung,Retail"),
        ("cp1252", "São Paulo,Gestão,Operações"),
        ("cp1252", "Prêts"),
        ("cp1257", "Kaunė"),
        ("cp1252", "España,Gestión"),
        ("cp1252", "Kjøp,Næring,Lån"),
        ("cp1252", "Banque de détail,Marchés,Contrôle à distance"),
        ("cp1250", "Płatności,Bankowość"),
        ("cp1250", "Pojištění,Úvěry,Řízení"),
        ("cp1250", "Pénzügy,Működés,Külső csalás"),
        ("cp1254", "Bankacılık,Ödeme İşlemleri,Sigortacılık"),
        ("cp1257", "Mažmeninė bankininkystė,Mokėjimų sistemos"),
        ("cp1257", "Maksājumi,Tirdzniecība,Uzņēmumi"),
        ("cp1251", "Розничный бизнес,Платежи"),
        ("cp1253", "Λιανική τραπεζική,Πληρωμές"),
        ("cp932", "リテール,決済,証券業務"),
        ("cp949", "소매금융,지급결제"),
        ("gb18030", "零售银行,支付结算"),
    ],
)
def test_the_plausible_reading_is_taken(tmp_path, page, labels):
    assert read(tmp_path, labels.split(","), page) == labels.split(",")


def test_a_sign_in_every_row_does_not_outvote_a_label(tmp_path):
    labels = ["Retail"] * 7999 + ["Übertragung"]
    assert read(tmp_path, labels, "cp1252", 8000, " €") == ["Retail", "Übertragung"]


def test_two_plausible_readings_are_both_named(tmp_path):
    with pytest.raises(cr.CovriskError, match=r"could be cp125\d \('.+'\) or cp125\d"):
        read(tmp_path, ["Sūris"], "cp1257")


def test_one_line_in_another_encoding_is_named(tmp_path):
    text = "line,loss\nZürich,1\nZürich,2\n".encode() + "Zürich,3\n".encode("cp1252")
    (tmp_path / "a.csv").write_bytes(text)
    with pytest.raises(cr.CovriskError, match="Line 4 is not UTF-8, but line 2 is"):
        cr.read_table(tmp_path / "a.csv")
