import math
import random

import jax
import pytest
from helpers import MODELS, compilations, model_file

import ecojax as ej
from ecojax.expressions.evaluation import evaluate
from ecojax.expressions.parser import Vocabulary, parse
from ecojax.files.source import write_values

VALUES = {"x": 2.0, "y": 3.0, "lambda": 5.0, "e": 7.0, "δ": 11.0, "μ": 13.0, "t": 0.5}
FILE = """title = "Décroissance"
[states]
x = 2
[controls]
u = [0, 1]
[parameters]
rate = "1/4"
[definitions]
loss = "speed*x"
speed = "rate + u"
[equations]
x = "-loss"
[problem]
horizon = 4
terminal = "x"
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("x**-1 + 2^3^2", 512.5),
        ("x.*y./x.^2", 1.5),
        ("2.^x", 4),
        ("−x·y×δ", -66),
        ("lambda*e + µ", 48),
        ("x² + y⁻¹", 4 + 1 / 3),
        ("x/y*x - y - x", 4 / 3 - 5),
        ("(-x)^3", -8),
        ("ln(x) + ...\n [y - 1]*1e−1;", math.log(2) + 0.2),
        ("max(x, y, 1) + abs(-x(t))", 5),
        ("if(0 < t <= 1 and x > y or y == 3, x, y) + (t > 1)*y", 2),
        ("（１．５＋ｘ）＊２", 7),
        ("tanh(0) + cos(π)", -1),
    ],
)
def test_what_people_type(text, value):
    assert evaluate(parse(text, Vocabulary(VALUES, ["x"])), VALUES) == pytest.approx(value)


def test_an_untaken_branch_does_not_poison_the_gradient():
    tree = parse("if(x > 0, sqrt(x), -x)", Vocabulary(["x"]))
    assert jax.grad(lambda x: evaluate(tree, dict(x=x)))(-1.0) == -1


def test_random_arithmetic_agrees_with_the_value_it_was_built_with():
    chance = random.Random(0)

    def build(depth):
        """Text with as few brackets as it needs, its value and its precedence."""
        if not depth:
            name = chance.choice([*VALUES, "1.5"])
            return name, VALUES.get(name, 1.5), 3
        symbol = chance.choice("+-*/")
        rank = 1 + (symbol in "*/")
        (left, a, left_rank), (right, b, right_rank) = build(depth - 1), build(chance.randrange(depth))
        left, right = f"({left})" if left_rank < rank else left, f"({right})" if right_rank <= rank else right
        if symbol == "/" and abs(b) < 1e-6:
            return build(depth)
        return (
            f"{left} {symbol} {right}",
            {"+": a + b, "-": a - b, "*": a * b, "/": a / (b or 1)}[symbol],
            rank,
        )

    for _ in range(300):
        text, value, _ = build(4)
        assert evaluate(parse(text, Vocabulary(VALUES)), VALUES) == pytest.approx(value, abs=1e-9)


def test_random_text_is_parsed_or_refused_and_never_crashes():
    chance, refused = random.Random(1), 0
    pieces = [*"xy()[]+-*/^,.<>=_'\"\\ 019e²&", "if", "exp", "max", "import", "1e999", "\0"]
    for _ in range(5000):
        try:
            parse("".join(chance.choices(pieces, k=chance.randrange(8))), Vocabulary(VALUES))
        except ej.InputError:
            refused += 1
    assert 4000 < refused < 5000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends_give_the_same_problem(tmp_path, encoding):
    path = tmp_path / "saved.toml"
    path.write_bytes(FILE.replace("\n", "\r\n").encode(encoding))
    problem = ej.load(path)
    assert problem.title == "Décroissance"
    assert ej.cost(problem) == pytest.approx(2 / math.e)


LEGACY = [
    ("gbk", "捕食者模型"),
    ("cp949", "감소 모형"),
    ("cp1251", "Модель распада"),
    ("shift_jis", "減衰データ表"),
    ("big5", "衰減模型功"),
]


def saved(folder, text, encoding):
    (folder / "saved.toml").write_bytes(text.encode(encoding))
    return folder / "saved.toml"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("encoding", "words"), [*LEGACY, ("cp1250", "počet"), ("shift_jis", "あ−")])
def test_comments_in_any_code_page_are_passed_over_and_kept(tmp_path, encoding, words):
    text = FILE.replace("Décroissance", "Trap #1").replace("x = 2", f"x = 2  # {words}")
    path = saved(tmp_path, text, encoding)
    assert (ej.load(path).title, ej.load(path).values.x) == ("Trap #1", 2)
    write_values(path, ej.load(path)._groups, dict(x=3), tmp_path / "new.toml")
    assert (tmp_path / "new.toml").read_text(encoding) == text.replace("x = 2", "x = 3")


@pytest.mark.parametrize(("encoding", "words"), LEGACY[1:])
def test_other_text_in_a_code_page_is_refused(tmp_path, encoding, words):
    with pytest.raises(ej.InputError, match=r"not text in the encoding.*Save the file as UTF-8"):
        ej.load(saved(tmp_path, FILE.replace("Décroissance", f"#1 {words}"), encoding))


@pytest.mark.parametrize(
    "title",
    [
        "Modèle proie–prédateur",
        "População",
        "¿Qué año?",
        "«\xa0été\xa0»",
        "Hääyö",
        "þýða þú",
        "Sælbestand på Læsø",
        "€",
    ],
)
def test_windows_1252_keeps_its_text(tmp_path, title):
    path = saved(tmp_path, FILE.replace("Décroissance", title), "cp1252")
    assert ej.load(path).title == title.replace("\xa0", " ")


def test_a_legacy_comment_does_not_garble_utf_8(tmp_path):
    (tmp_path / "mixed.toml").write_bytes(FILE.encode() + "# Noël".encode("cp1252"))
    assert ej.load(tmp_path / "mixed.toml").title == "Décroissance"


def test_full_width_values_are_read_and_a_title_keeps_its_own(tmp_path):
    text = FILE.replace("Décroissance", "模型（１）").replace("x = 2", "x\u3000＝ ２．５") + 'sense = "ｍａｘ"'
    problem = ej.load(model_file(tmp_path, text))
    assert (problem.title, problem.values.x, problem.sense) == ("模型（１）", 2.5, "maximize")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rate + u", "rtae + u", ["[definitions] speed", "character 1", "Did you mean 'rate'"]),
        ("-loss", "-2x", ["[equations] x", "character 3", "Write 2*x"]),
        ("-loss", "rate(1-u)", ["Write rate*("]),
        ("-loss", "-0,5*x", ["Decimals take a point"]),
        ("-loss", "(loss", ["never closed"]),
        ("-loss", "print(1)", ["unknown function 'print'"]),
        ("-loss", "x.__class__", ["cannot stand here"]),
        ("-loss", "9^9^9^9", ["too large"]),
        ("-loss", "(" * 500 + "x" + ")" * 500, ["nested more than 40"]),
        ("-loss", "x+" * 20000 + "x", ["longer than 20000"]),
        ("-loss", "e^x", ["exp("]),
        ("[equations]", "[equation]", ["Did you mean 'equations'"]),
        ("horizon", "horizn", ["[problem]", "Did you mean 'horizon'"]),
        ("x = 2", "x = 2\ndrug = 0", ["'drug' has no equation"]),
        ("x = 2", "x = 2\nrate = 0", ["'rate' is used twice"]),
        ("x = 2", "x = 2\nx = 3", ["line 4", "given twice"]),
        ("x = 2", "x = nan", ["[states] x", "finite"]),
        ("x = 2", "x = 2,5", ["x = 2.5"]),
        ("x = 2", "x = " + "[" * 5000, ["too deeply"]),
        ("rate + u", "loss + u", ["circular"]),
        ('"1/4"', "1/4", ['rate = "1/4"']),
        ("rate =", "δ =", ['"δ" =']),
        ("[0, 1]", "[1, 0]", ["'u' are reversed"]),
        ("[0, 1]", "[0, 0,5]", ["Decimals take a point"]),
        ('terminal = "x"', 'terminal = "loss"', ["terminal cannot depend on 'u'"]),
        ("[problem]", '[constraints]\nalways = ["x"]\n[problem]', ["must read a <= b"]),
        ("[problem]", "#" * 1_000_001 + "\n[problem]", ["limit of 1 MB"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes_are_refused_with_place_and_remedy(tmp_path, old, new, words):
    with pytest.raises(ej.InputError) as refusal:
        ej.load(model_file(tmp_path, FILE.replace(old, new)))
    assert all(word in str(refusal.value) for word in ["model.toml", *words]), refusal.value


def test_an_unused_parameter_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="nothing uses 'spare'"):
        ej.load(model_file(tmp_path, FILE.replace("[parameters]", "[parameters]\nspare = 1")))


def test_values_written_in_other_parameters_follow_them(tmp_path):
    text = FILE.replace("x = 2", 'x = "N - 1"').replace('rate = "1/4"', 'N = 3\nlife = 4\nrate = "1/life"')
    assert ej.cost(ej.load(model_file(tmp_path, text)).replace(N=6, life=2)) == pytest.approx(5 * math.exp(-2))


@pytest.mark.parametrize(
    ("text", "limits"),
    [
        ("x <= 3", (None, 3, None)),
        ("3 <= x", (3, None, None)),
        ("3 ≥ x ≥ 1", (1, 3, None)),
        ("1 == x", (None, None, 1)),
    ],
)
def test_relations_are_read_the_right_way_round(tmp_path, text, limits):
    (constraint,) = ej.load(model_file(tmp_path, f'{FILE}[constraints]\nfinal = ["{text}"]')).constraints
    assert (constraint.at_least, constraint.at_most, constraint.equal_to) == limits


def test_loading_again_does_not_recompile():
    first = ej.cost(ej.load(MODELS / "chemotherapy.toml"))
    with compilations() as compiled:
        assert ej.cost(ej.load(MODELS / "chemotherapy.toml")) == first
    assert not compiled
