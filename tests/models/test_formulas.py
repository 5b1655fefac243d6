"""Formulas and the YAML files that hold them: what they mean, and what is refused."""

import math
import pickle
import random
from pathlib import Path

import pytest
import torch

import torchmam
from torchmam.models._formulas.parse import parse
from torchmam.models._formulas.program import Program
from torchmam.models._formulas.values import evaluate
from torchmam.models._network.kinetics import OPERATIONS, straight_line

FILES = Path(__file__).parents[2] / "examples" / "files"


def value(text, **names):
    return float(evaluate([parse(text, names, "here")], names)[0])


@pytest.fixture
def diffusion(tmp_path):
    def read(content, **options):
        path = tmp_path / "model.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return torchmam.Diffusion.from_file(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-x^2", -9),
        ("x**-1", 1 / 3),
        ("2^-x*4", 0.5),
        ("12/x/2", 2),
        ("1 - x - 1", -3),
        ("1e-3 + .5 + 2. + 1E+2", 102.501),
        ("min(x, 2) + max(x, 2) + pow(x, 2)", 14),
        ("sqrt(x^2 + 16) + abs(-x)", 8),
        ("ln(exp(2)) + log(exp(x)) + log10(1000)", 8),
        ("cosh(x)^2 - sinh(x)^2 + tan(atan(x)) + cos(pi)", 3),
        ("2 × x −\u00a01", 5),
        ("1/(1/(x - 1))", 2),
        ("x − x³ + (x + 1)² * 2⁻¹ + 10²", 84),
        ("e^(-x) * e**x * e^2", math.exp(2)),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function '__import__' at character 1"),
        ("x.__class__", "unexpected '.' at character 2"),
        ("[x for x in x]", r"unexpected '\['"),
        ("x if x else 1", "unexpected 'if'"),
        ("2 x", r"write \* between factors"),
        ("x(1 - x)", r"write \* between factors"),
        ("0,5 * x", "decimals take a point"),
        ("x + gama", "unknown name 'gama' at character 5 of 'x \\+ gama'; did you mean 'gamma'"),
        ("(x + 1", "ends too early"),
        ("np.exp(x)", "write exp, with no np. before it"),
        ("e*x", "unknown name 'e'"),
        ("exp(x, x)", "one argument"),
        ("1e999", "too large"),
        (math.nan, "NaN"),
        ("(" * 51 + "x" + ")" * 51, "limit of 50"),
        ("-" * 5000 + "x", "limit of 50"),
        ("x+" * 10_001, "20000 characters"),
        ("x*" * 300 + "x", "200 factors"),
    ],
    ids=lambda text: str(text)[:20],
)
def test_what_is_not_on_the_whitelist_is_refused(text, message):
    with pytest.raises(torchmam.InputError, match=f"^here: .*{message}"):
        parse(text, ["x", "gamma"], "here")


def random_formula(rng, depth):
    """The text, and the same function written directly in torch."""
    if depth == 0:
        leaf = rng.choice(["x", "y", "x", "y", "a", "b", "1.5"])
        return leaf, lambda v: v[leaf]
    (s, f), (t, g) = (random_formula(rng, rng.choice([depth - 1, rng.randrange(depth)])) for _ in range(2))
    return rng.choice(
        [
            (f"({s} + {t})", lambda v: f(v) + g(v)),
            (f"({s} - {t})", lambda v: f(v) - g(v)),
            (f"({s} * {t})", lambda v: f(v) * g(v)),
            (f"({s} / (1 + {t}^2)^2)", lambda v: f(v) / (1 + g(v) ** 2) ** 2),
            (f"((1 + {s}^2)^-a)", lambda v: (1 + f(v) ** 2) ** -v["a"]),
            (f"(y^tanh({t}))", lambda v: v["y"] ** g(v).tanh()),
            (f"(sin({s}) * exp(-{t}^2))", lambda v: f(v).sin() * (-(g(v) ** 2)).exp()),
            (f"max({s}, 0.3 + {t})", lambda v: torch.maximum(f(v), 0.3 + g(v))),
        ]
    )


@pytest.mark.parametrize("seed", range(8))
def test_every_evaluator_agrees_with_plain_torch(seed):
    rng = random.Random(seed)
    texts, functions = zip(*(random_formula(rng, depth) for depth in (4, 3, 3, 1, 0)), strict=True)
    nodes = [parse(text, "xyab", "") for text in texts]
    points = torch.tensor([[0.4, 1.3, 2.2], [0.9, 0.2, 1.7]], dtype=torch.float64, requires_grad=True)
    a = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    names = {"x": points[0], "y": points[1], "a": a, "b": a.new_tensor(-1.2), "1.5": a.new_tensor(1.5)}
    expected = torch.stack([function(names).expand(3) for function in functions])
    found = Program(nodes, "xy")(points, {"a": a, "b": -1.2})
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-13)
    slopes = [torch.autograd.grad(z.sum(), (points, a), materialize_grads=True) for z in (found, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-11, atol=1e-12)

    floats = {"x": 0.4, "y": 0.9, "a": 0.7, "b": -1.2}
    printed = [value(str(node), **floats) for node in nodes if "..." not in str(node)]
    wanted = [z for z, node in zip(expected[:, 0].tolist(), nodes, strict=True) if "..." not in str(node)]
    assert printed == pytest.approx(wanted, rel=1e-8)

    constants, code, outputs = straight_line(nodes, "xy", floats)
    registers = [0.4, 0.9, *constants]
    binary = {"add": float.__add__, "mul": float.__mul__, "div": float.__truediv__, "pow": pow, "max": max}
    for op, left, right in ((OPERATIONS[op], i, j) for op, i, j in code):
        x, y = float(registers[left]), float(registers[right])
        registers.append(binary[op](x, y) if op in binary else getattr(math, op)(x))
    assert [registers[index] for index in outputs] == pytest.approx(expected[:, 0].tolist(), abs=1e-12)


def test_maier_stein_from_a_file():
    model = torchmam.Diffusion.from_file(FILES / "maier_stein.yaml")
    result = torchmam.minimize_action(model, *torchmam.stable_states(model).values())
    assert result.action.item() == pytest.approx(0.34004140, rel=2e-5)
    phi, theta = torch.linspace(-1, 2, 12, dtype=torch.float64).reshape(2, 3, 2)
    changed = torchmam.Diffusion.from_file(FILES / "maier_stein.yaml", parameters={"beta": 3})
    for twin in (changed, model.with_parameters(beta=3), pickle.loads(pickle.dumps(changed))):
        expected = torchmam.models.MaierStein(beta=3.0).hamiltonian(phi, theta)
        torch.testing.assert_close(twin.hamiltonian(phi, theta), expected)


@pytest.mark.parametrize(
    ("sigma", "matrix"),
    [
        ("2", [[2, 0], [0, 2]]),
        ("[1, g]", [[1, 0], [0, 8]]),
        ("{v: sqrt(2*g)}", [[0, 0], [0, 4]]),
        ("{v: q, q: 1 + v}", [[4, 0], [0, 2]]),
        ("[[1, g], [0, 1]]", [[1, 8], [0, 1]]),
        ("{v: [q, 1, q*v]}", [[0, 0, 0], [2, 1, 6]]),
    ],
)
def test_forms_of_sigma(diffusion, sigma, matrix):
    model = diffusion(f"parameters: {{g: 8}}\ndrift: {{q: v, v: -g}}\nsigma: {sigma}")
    phi, theta = torch.tensor([[2.0, 3.0], [0.5, -0.25]], dtype=torch.float64)
    expected = 0.5 * 3 + 0.25 * 8 + 0.5 * (theta @ theta.new_tensor(matrix)).square().sum()
    torch.testing.assert_close(model.hamiltonian(phi, theta), expected)


def test_names_that_yaml_python_or_a_computer_algebra_system_would_claim(diffusion):
    names = ["lambda", "gamma", "E", "I", "S", "N", "on", "yes", "exp", "pi", "x", "self", "é", "β"]
    lines = "".join(f"  {name}: 1e-{power}\n" for power, name in enumerate(names))
    model = diffusion(f"parameters:\n{lines}drift:\n  NO: ({' + '.join(names)}) * NO")
    assert list(model.parameters) == names
    assert model.drift(torch.ones(1, dtype=torch.float64)).item() == pytest.approx(1.1111111111111, rel=1e-15)


@pytest.mark.parametrize("text", ["drift:\n  dx/dt: y\n  y': -x", "dx/dt: y\ny': -x"])
def test_derivatives_as_keys(diffusion, text):
    model = diffusion(text)
    assert (model.variables, model.drift([1, 2]).tolist()) == (("x", "y"), [2, -1])


def test_derived_parameters_follow_those_that_they_are_made_of(diffusion):
    model = diffusion("parameters: {b: 2*a, a: 1/4}\ndefinitions: {f: b*g, g: x^2}\ndrift: {x: f}")
    assert dict(model.parameters) == {"a": 0.25}
    assert model.with_parameters(a=5).drift(torch.tensor([3.0], dtype=torch.float64)).item() == 90


TEXT = "# Schlögl, café\nparameters:\n  é: 2\ndrift:\n  x: é * x\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
        ),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("x: é", "x: e\u0301").encode(),
        TEXT.replace(" ", "\u00a0").encode(),
    ],
    ids=range(10),
)
def test_encodings(diffusion, content):
    model = diffusion(content)
    assert dict(model.parameters) == {"é": 2}
    assert model.drift(torch.ones(1, dtype=torch.float64)).item() == 2


def chain(step):
    return "drift: {x: a60}\ndefinitions:\n  a0: x\n" + "".join(
        f"  a{i + 1}: {step.format(f'a{i}')}\n" for i in range(60)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("drift:\n  x: x\n  y: x - z", r"model.yaml, line 3: unknown name 'z' at character 5"),
        ("drift: {x: x}\nsgima: 1", "line 2: unknown key 'sgima'; did you mean 'sigma'"),
        ("drift:\n  x: x\n  x: 1", "line 3: 'x' is given twice"),
        ("drift:\n\tx: x", "line 2: .* not tabs"),
        ("drift:\n  x: - x", "line 2: .* write `x: -x`"),
        ("drift:\n  x: 1\n  dx/dt: 2", "line 3: 'x' is given twice"),
        ("drift:\n  x:", "line 2: expected a number or a formula"),
        ("drift: {x: x}\nparameters: {x: 1}", "'x' is already a variable"),
        ("drift: {x: k}\nparameters: {k: 0,5}", "'5' is not a name"),
        ("drift: {x: k}\nparameters: {k: 1/0}", "k is NaN or infinite"),
        ("drift: {x: x/k}\nparameters: {k: 0}", "line 1: x/k is NaN or infinite"),
        ("drift: {x: a}\ndefinitions: {a: b, b: a}", "circle: a -> b -> a"),
        ("drift: {x: x}\nsigma: 0", "no noise"),
        ("drift: {x: x}\nsigma: [1, 2]", "for each of the 1 variables"),
        ("drift: !!python/object/apply:os.getcwd []", "tags are not read"),
        ("a: &a [1, 1]\nb: [*a, *a]", "aliases"),
        ("drift: {x: x}\n---\ndrift: {x: 1}", "2 YAML documents"),
        ("reactions: [X -> 0; 1]", "holds a network"),
        ("sigma: 1", "drift must give a formula"),
        ("just words", "must be a YAML mapping"),
        (" \n", "is empty"),
        (b"PK\x03\x04\x00\x00\x01", "not a text file"),
        (TEXT.encode("utf-16")[:-1] + b"\xd8", "damaged"),
        ("drift: " + "[" * 20 + "]" * 20, "limit of 10"),
        ("drift: " + "[" * 100_000, "nesting"),
        ("#" * 2_000_001, "larger than 2 MB"),
        (chain("{0} * {0}"), "200 factors"),
        (chain("{0} + {0}"), "5000 terms"),
        (chain("sin(cos({0}))"), "100 deep"),
    ],
    ids=lambda text: text[:24] if isinstance(text, str) else "bytes",
)
def test_bad_files_are_refused_with_their_place(diffusion, content, message):
    with pytest.raises(torchmam.InputError, match=message):
        diffusion(content)


def test_a_shared_formula_is_computed_once(diffusion):
    model = diffusion(chain("sin({0}) + cos({0})").replace("{x: a60}", "{x: a40}").split("  a41")[0])
    expected = 0.3
    for _ in range(40):  # written out, this would have 2^40 terms
        expected = math.sin(expected) + math.cos(expected)
    assert model.drift(torch.tensor([0.3], dtype=torch.float64)).item() == pytest.approx(expected)


def test_missing_files_and_unknown_overrides(tmp_path):
    with pytest.raises(torchmam.InputError, match=r"cannot read .*nowhere\.yaml"):
        torchmam.Diffusion.from_file(tmp_path / "nowhere.yaml")
    with pytest.raises(torchmam.InputError, match="not a regular file"):
        torchmam.Diffusion.from_file(tmp_path)
    with pytest.raises(torchmam.InputError, match="unknown parameter 'bet'; did you mean 'beta'"):
        torchmam.Diffusion.from_file(FILES / "maier_stein.yaml", parameters={"bet": 1})
