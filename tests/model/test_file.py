import pickle
import tomllib

import pytest

import rpe
from tests.systems import MODELS, example

TEXT = (MODELS / "first_order.toml").read_text()


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.stem)
def test_the_ways_to_a_model_agree(path):
    model, text = rpe.Model.load(path), path.read_text()
    assert model == rpe.Model.from_toml(text) == rpe.Model(**tomllib.loads(text))
    assert model == rpe.Model.from_toml(model.to_toml()) == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(encoding, tmp_path):
    text = TEXT + '[columns]\ny = "T (°C)"\n'
    (tmp_path / "m.toml").write_text(text, encoding, newline="\r\n")
    assert rpe.Model.load(tmp_path / "m.toml") == rpe.Model.from_toml(text)


def test_with_params_makes_a_copy():
    model = example("heater")
    changed = model.with_params(gain=0.7)
    assert (model.params["gain"], changed.params["gain"]) == (0.4, 0.7)
    assert changed != model
    with pytest.raises(rpe.ModelError, match="did you mean 'gain'"):
        model.with_params(gian=1)
    with pytest.raises(rpe.ModelError, match="outside"):
        model.with_params(slow=1)


def test_which_parameters_are_estimated():
    held = {"fixed": {"value": 1, "fixed": True}, "maybe": {"value": 0, "candidate": True}}
    model = rpe.Model(
        noises=["w"],
        parameters={"a": -0.5, "both": 0, "q": 1, "r": 1, "s": 1, **held},
        states={
            "x": {"next": "a * x * exp(q * w) + both + maybe", "initial": "fixed", "noise": "s"}
        },
        outputs={"y": {"equals": "x", "noise": "r + both"}},
    )
    assert rpe.RPE(model).stderr == {"a": 0.5, "both": 1}


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("inputs =", "input =", "unknown key 'input' in the model; did you mean 'inputs'"),
        ("initial =", "inital =", "'inital' in states.x; did you mean 'initial'"),
        ("value = 0.5", "vlaue = 0.5", "did you mean 'value'"),
        ("a * x + b * u", "a * x + ) u", r"states.x.rate, line 10, position 9"),
        ('equals = "x"', 'equals = "z"', "outputs.y.equals, line 14, position 1"),
        ("initial = 0", "initial = ", "line 11, column 11"),
        ("initial = 0", "initial = nan", "finite"),
        ("initial = 0", 'initial = "x"', "uses the state 'x'"),
        ("initial = 0", "initial_sd = 1", "initial_sd but no initial"),
        ("initial = 0", 'next = "x"', "either rate or next"),
        ("initial = 0", '[states.z]\nnext = "z"', "one kind"),
        ("initial = 0", "dt = 1", "move it above"),
        ("a * x", "a * x[-1]", "has no past"),
        ("noise = 0.316", "noise = -1", "standard deviation"),
        ("value = 0.5", 'value = "0.5"', "must be a number"),
        ("value = 0.5", "value = 0.5, min = 1", "outside"),
        ("value = 0.5", "value = 0.5, fixed = true, drift = 1", "cannot drift"),
        ('["u"]', '["u", "a"]', "'a' is declared twice"),
        ('["u"]', '["u", "y"]', "both an input and an output"),
        ('["u"]', '["u", "flow rate"]', r"\[columns\]"),
        ('["u"]', '"u"', "list of names"),
        ('time = "t"', 'hold = "lineer"', "did you mean 'linear'"),
        ('time = "t"', "dt = 0", "greater than 0"),
        ('time = "t"', "a = " + "[" * 5000 + "]" * 5000, "nested"),
        ('time = "t"', "a" + ".a" * 50_000 + " = 1", "nested"),
        ('time = "t"', "#" * 1_000_001, "limit"),
        ('equals = "x"', "", "no equation"),
    ],
    ids=lambda text: text[:25],
)
def test_faults_are_named(old, new, words):
    assert old in TEXT
    with pytest.raises(rpe.ModelError, match=words):
        rpe.Model.from_toml(TEXT.replace(old, new))
