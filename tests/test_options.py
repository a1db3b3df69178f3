"""An option is declared once, and Python, the command line and scenario files all have it."""

import inspect
import pickle

import pytest

import kronflow as kf
from kronflow.model.options import OPTIONS, ReadOptions, names_in, options_of
from kronflow.model.wording import Note, flags_spelled, spelled
from kronflow.studies.registry import STUDIES
from kronflow.studies.scenarios.schema import KEYS
from release.surface import flags


@pytest.mark.parametrize("study", STUDIES)
def test_a_studys_options_are_everywhere(study):
    function, declared = STUDIES[study].function, [o for o in options_of(study) if o.flag]
    assert {o.flag for o in declared} <= set(flags()[study])
    assert {o.name for o in declared} <= set(inspect.signature(function).parameters)
    assert all(f"{o.name}:" in function.__doc__ for o in declared)
    assert {o.name for o in declared} <= {*KEYS, *names_in(ReadOptions)}
    assert "Returns:" in function.__doc__


def test_another_studys_option_is_refused():
    with pytest.raises(kf.InputError, match="Unknown option 'points'"):
        kf.dispatch("sinha3", points=3)


@pytest.mark.parametrize("name", [o.name for o in OPTIONS.values() if o.kind == "int"])
def test_every_count_has_a_limit(name):
    assert name == "seed" or OPTIONS[name].at_most is not None


def test_a_count_past_its_limit_is_refused_at_once():
    with pytest.raises(
        kf.InputError, match=r"--samples must be a whole number .* at most 1,000,000"
    ):
        kf.loss_formula("saadat5", samples=10**9)


def test_choices_take_any_letter_case(tmp_path):
    given = {"method": "CFS", "jacobian": "Fast-Decoupled", "ignore": "Zones", "reference": "LOAD"}
    expected = kf.dispatch("saadat5", **{name: word.lower() for name, word in given.items()})
    assert kf.dispatch("saadat5", **given).to_dict() == expected.to_dict()
    lines = [f'{key} = "{word}"' for key, word in (given | {"study": "Dispatch"}).items()]
    (tmp_path / "s.toml").write_text("\n".join(['case = "saadat5"', *lines]))
    assert kf.run(tmp_path / "s.toml").runs.cost[1] == expected.cost


@pytest.mark.parametrize(
    ("terminal", "python"),
    [
        ("Use --no-line-limits.", "Use line_limits=False."),
        ("Drop --enforce-q-limits, or", "Drop enforce_q_limits=True, or"),
        (
            "Use --method global, or --ignore zones,valves.",
            'Use method="global", or ignore="zones,valves".',
        ),
        ("Give --demand or --load-scale, not both.", "Give demand_mw or load_scale, not both."),
        ("Give one with --demand MW.", "Give one with demand_mw=MW."),
        ("--method must be", "method must be"),
        ("--secure takes --secure branches", 'secure takes secure="branches"'),
        ("Use --at optimum or --loss-base-mva 100.", 'Use at="optimum" or loss_base_mva=100.'),
        ("a name--with dashes, --unknown", "a name--with dashes, --unknown"),
    ],
)
def test_python_users_get_keywords(terminal, python):
    assert spelled(terminal) == terminal
    with flags_spelled(False):
        assert spelled(terminal) == python


def test_no_flag_reaches_a_python_user():
    with flags_spelled(False):
        with pytest.raises(kf.InfeasibleError, match="line_limits=False") as error:
            kf.dispatch("bus10", load_scale=1.1)
        result = kf.dispatch("ieee30", load_scale=1.3, sigma=2)
        assert "opf=True would enforce it" in " ".join(str(result).split())
    assert " --" not in str(error.value) + " ".join(result.notes)


def test_a_note_keeps_its_code():
    note = pickle.loads(pickle.dumps(Note("ignored", "Some words.")))
    assert (note.code, note) == ("ignored", "Some words.")
    assert kf.dispatch("gaing6", ignore="zones").to_dict()["note_codes"] == ["ignored"]


def test_the_text_false_does_not_switch_an_option_on():
    with pytest.raises(kf.InputError, match="Write opf=False"):
        kf.load("saadat5", opf="false")
