import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.recipes import magic
from spiketorch.recipes.magic import checks, figures, gradient, scoring

# Mathtext would raise on the first; the others mean something to HTML, legends and spreadsheets.
CLASSES = (r"$\bad$", "<b>x</b>", "=1+1")
FEATURES = (r"$\worse$", "../up", "_hidden")

pytestmark = pytest.mark.filterwarnings("ignore:clouds.csv")


@pytest.fixture(scope="module", autouse=True)
def _short_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gradient, "FEWEST_PRESENTATIONS", 4000)
        yield


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Three clouds of 30, 30 and 35 points, with the class first and one number missing."""
    labels = torch.tensor([0, 1, 2] * 30 + [2] * 5)
    noise = torch.randn(95, 3, generator=torch.Generator().manual_seed(0))
    points = (6 * torch.eye(3)[labels] + noise).tolist()
    points[7][0] = ""
    path = tmp_path_factory.mktemp("table") / "clouds.csv"
    with path.open("w", newline="") as file:
        rows = ([CLASSES[label], *point] for label, point in zip(labels, points, strict=True))
        csv.writer(file).writerows([["kind", *FEATURES], *rows])
    return path


@pytest.fixture(scope="module")
def config(table):
    return magic.Config(data=table, target="kind", neurons=15, sizes=(12,), threads=1)


@pytest.fixture(scope="module")
def folder(config, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    magic.main(replace(config, out=out))
    return out


def command(table, *flags):
    try:
        return cli.main(["magic", "--data", str(table), "--target", "kind", *map(str, flags)])
    except SystemExit as stop:
        return stop.code


def test_all_four_models_are_compared_on_three_classes(folder):
    result = json.loads((folder / "result.json").read_text())
    assert list(result["metrics"]) == ["mitchell", "perceptron", "diehl-cook", "surrogate"]
    assert result["backend"] == "cpu"
    assert [check["passed"] for check in result["checks"]] == [True] * 3
    for name, own in result["metrics"].items():
        assert [point["train_rows"] for point in own["learning_curve"]] == [12, 72]
        assert (own["test_samples"], own["accuracy_chance"]) == (18, 1 / 3)
        assert own.keys() >= {"utilisation", "spikes_per_sample", "train_ms_per_sample"}
        assert (folder / name / "weights-over-training.png").exists()
        if name != "mitchell":
            assert min(own["accuracy"], own["auc"]) > 0.85
    assert {path.name for path in folder.glob("*.png")} == {"roc.png", "learning-curves.png"}


def test_no_name_from_the_table_is_a_tag_or_a_file_name(folder):
    names = [str(path.relative_to(folder)) for path in folder.rglob("*")]
    for events in folder.rglob("events.out.*"):
        tags = EventAccumulator(str(events)).Reload().Tags()
        assert tags["tensors"] == []  # TensorBoard renders text as Markdown
        names += tags["scalars"] + tags["images"] + tags["histograms"]
    assert {"figures/roc", "figures/confusion", "result/auc"} <= set(names)
    assert [name for name in names if any(own in name for own in CLASSES + FEATURES)] == []


@pytest.mark.filterwarnings("error")  # such as that of a missing glyph
def test_figures_show_names_as_they_are_written():
    names = [*CLASSES, *FEATURES, "猫"]
    curve = ex.Roc(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    for figure, expected in [
        (ex.plots.confusion(torch.ones(7, 8, dtype=torch.int64), names), names[:-1]),
        (figures.input_weights(torch.rand(4, 7), names), names[:-1]),
        (figures.roc({"a": dict.fromkeys(names, curve)}), names[:-1]),
        (figures.roc({"a": {names[0]: curve}}), names[:1]),
    ]:
        FigureCanvasAgg(figure).draw()
        plain = [text.get_text() for text in figure.findobj(Text) if not text.get_parse_math()]
        assert [name for name in expected if not any(name in text for text in plain)] == []


def answer_of(classifier, rows):
    torch.manual_seed(1)
    return classifier.answer(rows)[:3]


@pytest.mark.parametrize("name", scoring.MODELS)
def test_test_rows_never_shape_a_model_and_its_checkpoint_restores_it(config, folder, name):
    data = config.load_data(scaling=None)
    other = Split(100 * data.test.inputs + 7, data.test.labels[torch.randperm(18)])
    assert not other.labels.equal(data.test.labels)
    scored = scoring.train_and_score(name, config, replace(data, test=other), ex.Board())
    saved, state = ex.load_checkpoint(folder)["state"][name], scored.classifier.state()
    assert saved["scaler"]["scaling"] == state["scaler"]["scaling"]
    for own in (saved, state):
        own["scaler"] = {key: value for key, value in own["scaler"].items() if key != "scaling"}
    assert_close(state, saved, rtol=0, atol=0)

    restored = scoring.MODELS[name](config, **saved["sizes"])
    restored.load(ex.load_checkpoint(folder)["state"][name])
    rows = data.test.inputs
    assert_close(answer_of(restored, rows), answer_of(scored.classifier, rows), rtol=0, atol=0)


def test_roc_measures_follow_their_definitions():
    scores, positive = torch.randint(8, (200,)).float(), torch.rand(200) < 0.4
    scores += 2 * positive
    gaps = scores[positive, None] - scores[~positive]
    assert ex.Roc.of(scores, positive).auc == pytest.approx(float(gaps.sign().mean() + 1) / 2)
    steps = ex.Roc.of(torch.tensor([5.0, 4, 3, 3, 1, 0]), torch.tensor([1, 0, 1, 0, 0, 0]).bool())
    assert [steps.at(rate) for rate in (0.0, 0.2, 0.375, 0.5)] == [0.5, 0.5, 0.75, 1.0]


def test_describe_prints_only_json_and_writes_nothing(table, tmp_path, capsys):
    assert command(table, "--describe", "--out", tmp_path / "run") == 0
    printed = capsys.readouterr()
    description = json.loads(printed.out)
    assert (description["rows"], description["features"]) == (95, 3)
    assert description["classes"] == dict(zip(CLASSES, (30, 30, 35), strict=True))
    expected = np.genfromtxt(table, delimiter=",", skip_header=1, usecols=(1, 2, 3))
    assert description["column_means"] == pytest.approx(np.nanmean(expected, 0))
    assert list(tmp_path.iterdir()) == []


def test_the_summary_accounts_for_every_row(config):
    assert "Balancing leaves out 5 rows" in config.summary()
    assert "Of 95 rows, 76 train and 19 test" in replace(config, balance=False).summary()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--positive", "cat"], "--positive must be one of"),
        (["--test-samples", 1], "all of one class"),
        (["--ignore", "colour"], '"colour" is not a column'),
        (["--models", "surrogate", "surrogate"], "each only once"),
        (["--hidden", 0], "--hidden"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_folder(table, tmp_path, capsys, flags, message):
    assert command(table, "--out", tmp_path / "run", *flags) in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("rows", "chance"), [(4, 0.5), (18, 1 / 3), (40, 0.5), (200, 0.9)])
def test_guessing_passes_the_check_against_chance_at_most_once_in_200(rows, chance):
    def passes(right):
        metrics = {"accuracy": right / rows, "accuracy_chance": chance, "test_samples": rows}
        return checks.against_chance("model", metrics).passed

    odds = [math.comb(rows, k) * chance**k * (1 - chance) ** (rows - k) for k in range(rows + 1)]
    assert list(map(passes, range(rows + 1))) == [sum(odds[k:]) <= 0.005 for k in range(rows + 1)]


def test_a_model_that_is_lucky_on_pure_noise_fails_the_check_against_chance(tmp_path):
    found = []
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(size=(200, 4))
        path = tmp_path / f"noise-{seed}.csv"
        path.write_text(
            "".join(f"{a},{b},{c},{d},{'xy'[n % 2]}\n" for n, (a, b, c, d) in enumerate(noise))
        )
        config = magic.Config(data=path, models=("perceptron",), threads=1)
        found += checks.of_run(config, path.name, magic.evaluate(config))
    assert max(check.value for check in found) > 0.5
    assert [check.passed for check in found] == [False] * 6


def test_the_known_means_apply_only_to_the_whole_of_magic():
    metrics = {"surrogate": {"accuracy": 0.86, "auc": 0.91, "accuracy_chance": 0.5}}
    metrics["surrogate"]["test_samples"] = 2676

    def passed(name, **flags):
        return [check.passed for check in checks.of_run(magic.Config(**flags), name, metrics)]

    assert passed("MAGIC", seeds=5) == [True, True, False]
    assert passed("MAGIC", seeds=5, train_samples=100) == passed("mine.csv", seeds=5) == [True]
    assert passed("MAGIC") == [True]


@pytest.mark.full
def test_a_class_name_is_no_formula_in_a_sweeps_csv(table, tmp_path):
    flags = ["--data", table, "--target", "kind", "--models", "mitchell", "--out", tmp_path]
    flags += ["--workers", 1, "--over", f"positive={','.join(CLASSES)}"]
    assert cli.main(["sweep", "magic", *map(str, flags)]) == 0
    with (tmp_path / "trials.csv").open(newline="") as file:
        rows = {row["positive"]: row["state"] for row in csv.DictReader(file)}
    assert rows == dict.fromkeys([*CLASSES[:2], "'=1+1"], "complete")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("perceptron", {"accuracy": 0.83}),
        ("diehl-cook", {"accuracy": 0.78}),
        ("surrogate", {"accuracy": 0.85, "auc": 0.92}),
    ],
)
def test_the_mean_of_five_seeds_on_balanced_magic(name, targets):
    config = magic.Config(models=(name,), seeds=5, threads=1)
    assert config.load_table().name == "MAGIC"
    metrics = magic.evaluate(config)[name]
    assert (metrics["train_rows"], metrics["test_samples"]) == (10_700, 2_676)
    assert {key: metrics[key] for key in targets if metrics[key] < targets[key]} == {}
