"""What a sweep works out with no worker: flags, sets, the study's files and the report."""

import csv
import json
import math
import statistics
from pathlib import Path

import pytest
from sweep_tools import GRID, TOY, sweep

import spiketorch_command
from spiketorch.sweep import command as _command
from spiketorch.sweep import flags as _flags
from spiketorch.sweep import process, report
from spiketorch.sweep.figures import cells, heat_maps
from spiketorch.sweep.recipe import Recipe
from spiketorch.sweep.sampler import Sampler
from spiketorch.sweep.source import Source
from spiketorch.sweep.space import Axis, parse_axis
from spiketorch.sweep.study import Study, Trial, claim


@pytest.fixture(autouse=True)
def _no_worker(monkeypatch):
    monkeypatch.setattr(process, "_Child", lambda job: pytest.fail("a worker was started"))


@pytest.fixture
def toy():
    return Recipe(Source.of_path(Path(TOY)))


def built_in(name):
    return Recipe(Source.built_in(name))


def search_of(recipe, command):
    options = _flags.parse(command.split(), recipe.presets, recipe.fields)
    return _command._typed_search(recipe, options)


@pytest.mark.parametrize(
    ("text", "kinds", "axis"),
    [
        ("3, 1,2e1", (int,), Axis([1, 3, 20])),
        ("-1..1:5", (float,), Axis([-1, -0.5, 0, 0.5, 1])),
        ("0.1..0.4:4", (float,), Axis([0.1, 0.2, 0.3, 0.4])),
        ("1e-4..1e-2:log:3", (float,), Axis([1e-4, 1e-3, 1e-2])),
        ("1..4:9:log", (int,), Axis([1, 2, 3, 4])),
        ("1e-4..1:log", (float,), Axis([1e-4, 1], is_range=True, log=True)),
        ("None,5", (int, type(None)), Axis([None, 5])),
        ("True,false", (bool,), Axis([True, False])),
        ("../a,1..2.csv", (Path,), Axis(["../a", "1..2.csv"])),
    ],
)
def test_lists_and_ranges(text, kinds, axis):
    assert parse_axis(text, kinds) == axis


def test_every_kind_of_field_reaches_the_config(toy):
    params = {"x": -1e-7, "sizes": "3 4", "flag": False, "limit": None, "label": "--a b"}
    config = toy.config(["--n", "2"], params | {"inner.gain": 2.5, "inner.clip": True})
    assert (config.x, config.sizes, config.flag, config.limit) == (-1e-7, (3, 4), False, None)
    assert (config.label, config.n, config.inner.gain, config.inner.clip) == ("--a b", 2, 2.5, True)
    assert config.score_on == "validation"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "nothing to sweep"),
        ("--over lable=a,b", "Did you mean label?"),
        ("--over x", "write FIELD=VALUES"),
        ("--over x=1,,2", "a value is empty"),
        ("--over x=1,1.0", "listed twice"),
        ("--over x=1,nan", "'nan' is not a finite number"),
        ("--over x=1:5", "a range such as"),
        ("--over n=1,2.5", "'2.5' is not a whole number"),
        ("--over n=1,2,0", "n=0: sweep-toy: --n must be positive"),
        ("--over n=0..5 --search tpe", "n=0: sweep-toy: --n must be positive"),
        ("--over fault=none,other", "'other' is not none or raise"),
        ("--over sizes=1,a", "sizes=a"),
        ("--over label=1..2", "list its values"),
        ("--over x=0..1", "a grid needs the number of points"),
        ("--over x=2..1:3", "from a lower number"),
        ("--over x=0..1:log:3", "above zero"),
        ("--over x=0..1:lin", ":lin is not understood"),
        ("--over n=1..1e12", "1,000,000 trials"),
        ("--over x=1,2 x=3", "given twice"),
        ("--over flag=true,false --no-flag", "given twice"),
        ("--over x=1,2 --trials 5", "add --search random"),
        ("--over x=1,2 --bogus 1", "--bogus"),
        ("--over x=1,2 --backend abacus", "abacus"),
        ("--over x=1,2 --workers 0", "positive whole number"),
        ("--over x=1,2 --preset big", "no preset 'big'"),
        ("--over x=1,2 --score-on test", "validation data only"),
        ("--over x=1,2 -- --score_on=test", "validation data only"),
        ("--over score-on=test,validation", "validation data only"),
        ("--resume", "holds no sweep"),
        ("--over x=1,2 --scheduler foo://127.0.0.1", "must be like tcp://HOST:8786"),
    ],
)
def test_a_mistake_is_refused_before_any_work(command, message, tmp_path, capsys):
    assert sweep(TOY, "--out", tmp_path / "out", *command.split()) in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.glob("out/[!.]*")) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def main(:", "cannot be imported: SyntaxError"),
        ("raise SystemExit", "exits when imported"),
        ("def main(x: int): pass", "is not a recipe"),
        (
            "import dataclasses\n@dataclasses.dataclass\nclass C:\n test_samples: int = 1\n"
            "def main(c: C): pass",
            "no score_on",
        ),
    ],
)
def test_a_file_that_cannot_be_swept(text, message, tmp_path, capsys):
    (tmp_path / "own.py").write_text(text)
    assert sweep(tmp_path / "own.py", "--over", "test_samples=1,2", "--out", tmp_path / "o") == 1
    assert message in capsys.readouterr().err


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setattr(_command, "find_spec", lambda name: None if name == "optuna" else name)
    assert sweep(TOY, *GRID) == 1
    assert 'need optuna; in the clone of spiketorch, run: pip install ".[sweep]"' in (
        capsys.readouterr().err
    )


def test_a_value_that_is_wrong_only_beside_another_is_accepted(toy):
    assert search_of(toy, "--over n=1,5 limit=2,9").trials == 4


def test_validation_is_forced_wherever_a_recipe_has_test_data():
    with_test_data = {"ei-balance": ["--task", "mnist"], "bayesian-wta": ["--experiment", "mnist"]}
    for name in spiketorch_command.recipes():
        recipe, flags = built_in(name), with_test_data.get(name, [])
        assert getattr(recipe.config(flags, {}), "score_on", "validation") == "validation"
        assert search_of(recipe, "--over seed=0,1").trials == 2


def test_the_presets_have_the_published_sizes_and_give_way_to_flags():
    magic = built_in("magic")
    spiking = search_of(magic, "--preset spiking")
    assert [axis.size for axis in spiking.axes.values()] == [4, 5, 5, 5, 3]
    assert (spiking.fixed["train_samples"], spiking.fixed["test_samples"]) == (500, 200)
    printed = [[5, 10, 20, 30], *[[0.5, 1, 5, 10, 100]] * 3]  # in the thesis's section 4.2.3
    assert [list(axis.values) for axis in spiking.axes.values()][:4] == printed
    assert search_of(magic, "--preset perceptron").trials == 70
    smaller = search_of(magic, "--preset spiking --nu 0.1 --over tau-u=1,2 --train-samples 9")
    assert (smaller.trials, smaller.fixed["nu"], smaller.fixed["train_samples"]) == (250, 0.1, 9)
    own = search_of(built_in("diehl-cook"), "--preset tuned --over neurons=9,16")
    assert own.fixed["preset"] == "tuned"


def test_a_metric_is_found_by_its_end_unless_that_is_ambiguous(toy):
    metrics = {"a.accuracy": 1, "a.auc": 1, "b.auc": 1, "a.deeper.accuracy": 1}
    assert search_of(toy, "--over n=1,2").metric_in(metrics) == "a.accuracy"
    with pytest.raises(ValueError, match=r"ambiguous; give --metric one of: a.auc, b.auc"):
        search_of(toy, "--over n=1,2 --metric auc").metric_in(metrics)


def play(search, finished=None, value=lambda params: 0.0):
    finished = dict(finished or {})
    sampler = Sampler(search, finished)
    for number, params in sampler:
        assert number not in finished
        finished[number] = Trial(number=number, params=params, value=value(params))
        sampler.tell(finished[number])
    return finished


@pytest.mark.parametrize(
    "flags", ["x=0..1:4 n=1..3", "x=1e-3..1:log n=1..3 --search random --trials 12"]
)
def test_the_sets_do_not_depend_on_which_were_finished(toy, flags):
    search = search_of(toy, f"--over {flags}")
    whole = play(search)
    assert sorted(whole) == list(range(12))
    assert play(search, {number: whole[number] for number in (0, 3, 4, 11)}) == whole


@pytest.mark.parametrize("method", ["grid", "random", "tpe"])
def test_no_set_comes_twice(toy, method):
    search = search_of(toy, f"--over n=1..7 flag=true,false --search {method}")
    sets = sorted(tuple(trial.params.values()) for trial in play(search).values())
    assert sets == [(n, flag) for n in range(1, 8) for flag in (False, True)]


def test_a_log_range_is_uniform_in_its_decades(toy):
    search = search_of(toy, "--over x=1e-4..1:log --search random --trials 200")
    decades = [math.floor(math.log10(trial.params["x"])) for trial in play(search).values()]
    assert all(30 < decades.count(decade) < 70 for decade in range(-4, 0))


@pytest.mark.parametrize(("direction", "sign"), [("min", 1), ("max", -1)])
def test_tpe_closes_in_and_resumes_where_it_was(toy, direction, sign):
    search = search_of(toy, f"--over x=-10..10 --search tpe --trials 40 --direction {direction}")

    def value(params):
        return sign * abs(params["x"] - 3)

    whole = play(search, value=value)
    # Uniform draws are a median of 5 away.
    assert statistics.median(abs(whole[number].value) for number in range(20, 40)) < 2.5
    assert play(search, {number: whole[number] for number in range(35)}, value) == whole


@pytest.fixture
def study(toy, tmp_path):
    search = search_of(toy, " ".join(GRID))
    study = Study.create(tmp_path, search, {})
    for trial in list(play(search).values())[:3]:
        study.record(trial)
    return study


def test_a_journal_cut_anywhere_keeps_its_whole_lines(study):
    path = study.folder / "trials.jsonl"
    content, last = path.read_bytes(), list(study.trials.values())[-1]
    start = content.rindex(b"\n", 0, -1) + 1
    for length in (start, start + 1, start + 40, len(content) - 2, len(content) - 1):
        path.write_bytes(content[:length])
        loaded = Study.load(study.folder)
        assert len(loaded.trials) == 2 + (length == len(content) - 1)
        loaded.record(last)
        assert Study.load(study.folder).trials == study.trials


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("study.json", '"format": 1', '"format": 2', "has format 2"),
        ("study.json", '"axes"', '"axis"', "study.json is damaged"),
        ("trials.jsonl", '"value": 0.0', '"value": "0"', "line 1 of"),
        ("trials.jsonl", '"n": ', '"n": 9', "line 1 of"),
        ("trials.jsonl", "{", "\x00", "line 1 of"),
    ],
)
def test_a_damaged_study_is_refused_and_left_alone(study, file, old, new, message, capsys):
    path = study.folder / file
    path.write_text(damaged := path.read_text().replace(old, new, 1))
    assert sweep(TOY, "--out", study.folder, "--resume") == 1
    assert message in capsys.readouterr().err
    assert path.read_text() == damaged


@pytest.mark.full_but("--resume --seed 1---seed was 0 and is now 1", "-add --resume")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "add --resume"),
        ("--resume --over flag=true,false", "--over was x n and is now x n flag"),
        ("--resume --seed 1", "--seed was 0 and is now 1"),
        ("--resume --search random", "--search was grid"),
        ("--resume --direction min", "--direction was max"),
        ("--resume --metric draws", "--metric was"),
    ],
)
def test_another_search_cannot_take_the_folder(study, flags, message, capsys):
    assert sweep(TOY, *GRID, "--out", study.folder, *flags.split()) == 1
    assert message in capsys.readouterr().err
    assert Study.load(study.folder).trials == study.trials


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    assert sweep(TOY, *GRID, "--out", tmp_path) == 1
    assert sweep(TOY, *GRID, "--out", tmp_path, "--resume") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_sweeps_started_together_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with claim(None, "a", resume=False) as first, claim(None, "a", resume=False) as second:
        assert first != second


def test_cells_hold_the_mean_or_the_best_over_the_other_fields(toy):
    search = search_of(toy, "--over x=0,1 n=1,2,3 limit=10,20")
    done = play(search, value=lambda p: 100 * p["x"] + p["n"] + p["limit"]).values()
    done = [trial for trial in done if (trial.params["x"], trial.params["n"]) != (1, 2)]
    mean = cells(search.axes, done, ["x", "n"], "mean")
    assert mean.fillna(-1).to_numpy().tolist() == [[16, 17, 18], [116, -1, 118]]
    assert cells(search.axes, done, ["n"], "max").to_numpy().tolist() == [[121, 22, 123]]
    panels = heat_maps(search.axes, done, "mean", "").axes[:-1]
    pairs = [(panel.get_ylabel(), panel.get_xlabel()) for panel in panels]
    assert pairs == [("x", "n"), ("x", "limit"), ("n", "limit")]


def test_a_log_range_is_binned_by_ratio():
    done = [Trial(number=0, params={"x": x}, value=x) for x in (1.0, 9.0, 11.0, 100.0)]
    table = cells({"x": Axis([1.0, 100.0], is_range=True, log=True)}, done, ["x"], "max")
    assert table.iloc[0].to_dict() == {"1 to 10": 9, "10 to 100": 100}


@pytest.mark.filterwarnings("error:Glyph")
def test_names_stay_plain_text(toy, tmp_path):
    search = search_of(toy, r"--over label==1+1,@a,-b,猫,$\bad$ x=-1,1 --metric =m")
    study = Study.create(tmp_path, search, {})
    for number, params in Sampler(search, {}):
        study.record(Trial(number=number, params=params, value=-2.0, metrics={"=m": -2.0}))
    report.report(study)  # mathtext would raise on the last label
    with (tmp_path / "trials.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["label"] for row in rows} == {"'=1+1", "'@a", "'-b", "猫", r"$\bad$"}
    assert (rows[0]["'=m"], rows[0]["x"]) == ("-2.0", "-1.0")
    assert (
        json.loads((tmp_path / "result.json").read_text())["best"][0]["params"]["label"] == "=1+1"
    )
