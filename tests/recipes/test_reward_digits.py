import json
import math
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import conv2d
from torch.testing import assert_close

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import GaborMaps, Retina, RewardClassifier, RewardPatches
from spiketorch.recipes import vision
from spiketorch.recipes.vision import digits, maps, presets, teaching

TUNED = presets.PRESETS["tuned"].classifier
LINK = "features->output"


@pytest.fixture(scope="module")
def front():
    return GaborMaps(32, 32, gains=(3.0, 5.0))


def draws(seed=0):
    return torch.Generator().manual_seed(seed)


def matrix(net, name):
    link, (pre, post) = net.projections[name], name.split("->")
    source, target = link.edges()
    dense = torch.zeros(net.populations[post].size, net.populations[pre].size)
    return dense.index_put((target, source), link.weight.expand(len(source)), accumulate=True)


def three_patterns(count=30):
    """Class k fires the k-th third of 60 features, and all of them fire a little."""
    generator, labels, spikes = draws(), torch.arange(count) % 3, []
    for label in labels:
        chance = 0.01 + 0.1 * (torch.arange(60) // 20 == label)
        spikes.append((torch.rand(200, 60, generator=generator) < chance).nonzero().short())
    return teaching.Cached(spikes, 60), labels


def taught(lesson, cached, labels, presentations):
    net = RewardClassifier(cached.size, **lesson.options(3, seed=0))
    teaching.teach(
        "", net, lesson, cached, labels, presentations=presentations, seed=0, board=ex.Board()
    )
    return net


def test_gabor_kernels_follow_their_equation(front):
    fine, middle = front.kernels
    assert (fine.shape, middle.shape) == ((6, 7, 7), (6, 5, 5))
    p, q = 2 * math.cos(math.pi / 6) + 0.5, math.cos(math.pi / 6) - 1  # x = 2, y = 1, at 30°
    for kernels, phase, centre in ((fine, 1.7, 3), (middle, 1.1, 2)):
        expected = math.exp(-(p**2 + q**2 / 4) / 8) * math.cos(math.pi * p / 3 + phase)
        ratio = kernels[1, centre - 1, centre + 2] / kernels[1, centre, centre]
        assert float(ratio) == pytest.approx(expected / math.cos(phase), rel=1e-4)
        assert_close(kernels.abs().sum((1, 2)), torch.ones(6))


def test_on_relays_feed_the_positive_lobes_and_off_relays_the_negative(front):
    relay = torch.rand(front.populations["relay"].size, generator=draws())
    received = front.maps(matrix(front, "relay->gabor") @ relay)
    scales = Retina(32, 32).maps(relay)
    for k, (gain, stride) in enumerate([(3.0, 2), (5.0, 1)]):
        g, (off, on) = front.kernels[k][:, None], scales[k][:, None]
        options = {"stride": stride, "padding": g.shape[-1] // 2}
        expected = conv2d(on, g.relu(), **options) + conv2d(off, (-g).relu(), **options)
        assert_close(received[k], gain * 3.75 * expected, rtol=0.01, atol=0)


def test_a_gabor_cell_inhibits_other_angles_at_its_site_and_its_own_around_it(front):
    spike = torch.zeros(front.slices[-1].stop)
    front.maps(spike)[0][2, 5, 5] = 1
    fine, middle = front.maps(matrix(front, "gabor->gabor") @ spike)
    expected = torch.zeros_like(fine, dtype=torch.bool)
    expected[:, 5, 5] = expected[2, 4:7, 4:7] = True
    expected[2, 5, 5] = False
    assert torch.equal(fine < 0, expected)
    assert float(fine.sum()) == pytest.approx(-2 * 3.75, rel=0.01)
    assert not middle.any()


def test_classes_compete_in_patches_but_not_in_the_classifier(front):
    whole = RewardClassifier(500, classes=3, neurons=4, generator=draws())
    assert torch.equal(matrix(whole, "output->output") < 0, rivals(3, 4))
    assert float((matrix(whole, LINK) > 0).float().mean()) == pytest.approx(0.5, abs=0.03)
    patches = RewardPatches(front.relay_grids, regions=2, classes=3, neurons=4)
    assert torch.equal(matrix(patches, "output->output") < 0, rivals(8, 12))


def rivals(groups, size):
    return torch.block_diag(*[1 - torch.eye(size)] * groups) > 0


def test_a_patch_sees_one_channel_around_its_centre(front):
    net = RewardPatches(front.relay_grids, regions=3, classes=2, neurons=1, p=1.0)
    seen = Retina(32, 32).maps(matrix(net, LINK) > 0)[0].unflatten(0, (3, 3, 2, 2))
    expected = torch.zeros(2, 31, 31, dtype=torch.bool)
    expected[1, 9:16, 15:22] = True  # up and right of the middle site, 15, by 3
    assert torch.equal(seen[0, 2, 1, 0], expected)


@pytest.mark.full_but("reference")
def test_a_verdict_changes_weights_as_the_rule_says_and_only_in_its_classes(backend):
    cached, _ = three_patterns(1)
    lesson = replace(TUNED, reward=1e-4, a_minus=0.004)
    net = RewardClassifier(60, **lesson.options(3, seed=0))
    before, features = matrix(net, LINK), cached.play([0], lesson, draws())
    verdict, end = torch.tensor([1.0, 0.0, -0.5]), lesson.exposure + lesson.rest
    with st.backend(backend):
        out = net.eval().run(end, {"features": features}, record=["output.spikes"])
        teaching.present(net, lesson, features, verdict, draws())

    # The eligibility from every pair, at each step after the reward arrives.
    t = torch.arange(end)
    arrivals, fired = torch.zeros(len(t), 60), out["output.spikes"][:, 0]
    arrivals[features.times.long() + 1, features.neurons] = 1
    lag = t[:, None] - t
    window = (lag > 0) * lesson.a_plus * (-lag / lesson.tau_x).exp()
    window -= (lag < 0) * lesson.a_minus * (lag / lesson.tau_y).exp()
    paired, total = torch.maximum(t[:, None], t), torch.zeros_like(lag)
    for now in t[t > lesson.exposure]:
        modulator = lesson.reward * math.exp(-(now - lesson.exposure - 1) / lesson.tau_m)
        total += modulator * (paired <= now) * ((paired - now) / 500).exp()
    rate = 1 / 500 + 1 / lesson.tau_m
    change = fired.T @ (window * total) @ arrivals * -math.expm1(-rate) / rate
    change *= verdict.repeat_interleave(lesson.neurons)[:, None] * (before > 0)
    assert change.max() > 1e-5
    assert change.min() < -1e-5
    assert_close(matrix(net, LINK), (before + change).clamp(min=0), rtol=0, atol=2e-7)


def test_reward_teaches_three_patterns_and_nothing_else_does():
    cached, labels = three_patterns()
    net = taught(TUNED, cached, labels[:21], 40)
    answers = teaching.answer(net, TUNED, cached, torch.arange(21, 30), draws())
    assert torch.equal(answers.by_count(), labels[21:])
    fresh = RewardClassifier(60, **TUNED.options(3, seed=0))
    change = net.class_weights() - fresh.class_weights()
    assert digits.matched(digits.likeness(change, cached.class_means(labels, 3))) == 3
    assert digits.matched(digits.likeness(change.roll(1, 0), cached.class_means(labels, 3))) == 0
    unrewarded = taught(replace(TUNED, reward=0.0), cached, labels, 10)
    assert torch.equal(matrix(unrewarded, LINK), matrix(fresh, LINK))
    assert digits.matched(digits.likeness(0 * change, cached.class_means(labels, 3))) == 0


def test_the_blind_teacher_punishes_a_tenth_of_the_wrong_classes_a_little():
    lesson, batch = presets.PRESETS["published"].classifier, torch.arange(1000)
    split = st.data.Split(batch, batch % 10)
    given = teaching.verdicts(RewardClassifier(5), lesson, None, split, draws())
    assert (given[batch, split.labels] == 1).all()
    assert given.unique().tolist() == pytest.approx([-0.05, 0, 1])
    assert int((given < 0).sum()) == pytest.approx(900, abs=120)


def test_silence_and_full_ties_are_no_answer():
    votes = torch.tensor([[0, 0, 0], [1, 3, 3], [2, 2, 0], [5, 1, 0]])
    first = torch.tensor([[math.inf] * 3, [1, 9, 4], [7, 7, math.inf], [8, 2, math.inf]])
    volley = torch.tensor([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    answers = teaching.Answers(votes, first, volley, votes, "cpu")
    assert answers.by_count().tolist() == [-1, 2, -1, 0]
    assert answers.by_first_spike().tolist() == [-1, 0, -1, 1]


def test_of_classes_that_start_together_the_one_with_most_spikes_in_that_step_is_first():
    lesson = replace(presets.PRESETS["published"].classifier, neurons=3, w_max=10.0, inhibition=0.0)
    net = RewardClassifier(2, p=1.0, **lesson.options(3, seed=0))
    source, target = net.projections[LINK].edges()
    # Feature 0 fires one neuron of class 0 and two of class 1; feature 1 fires all of class 2.
    fires = torch.tensor([[1, 0, 0, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0, 1, 1, 1]])
    net.projections[LINK].weight.copy_(5.0 * fires[source, target])
    shown = [[[5, 0], [30, 1]], [[5, 1], [30, 0]]]
    cached = teaching.Cached([*torch.tensor(shown).short()], 2)
    answers = teaching.answer(net, lesson, cached, torch.arange(2), draws())
    assert answers.volley.tolist() == [[1, 2, 0], [0, 0, 3]]
    assert answers.by_first_spike().tolist() == [1, 2]
    assert answers.by_lone_first_spike().tolist() == [-1, 2]
    assert answers.by_count().tolist() == [2, 2]


@pytest.mark.full
def test_a_dead_scale_is_found_in_a_population_that_fires(tmp_path):
    preset = presets.preset_of(vision.Config(preset="published", preset_version=1))
    front = GaborMaps(32, 32, **preset.front_end)
    video = digits.trembling(st.data.load("mnist-5k").train.inputs[:10], 100.0, "cpu", draws())
    with ex.Run("toy", ex.RunConfig(out=tmp_path, tensorboard=False)) as run:
        with pytest.warns(RuntimeWarning, match="'front/gabor 1' is dead: its 1,536") as caught:
            maps.report_stages(run, front, digits.camera_of(preset), video, "front")
        stages = run.finish({"x": 1}, backend="cpu")["stages"]
    assert len(caught) == 1
    assert stages["front/gabor 2"]["spikes_per_sample"] > 1
    assert [stages[f"front/relay {k}"]["neurons"] for k in (1, 2, 3)] == [1922, 200, 32]


@pytest.mark.parametrize(("stored", "features"), [({}, 2136), ({"preset_version": 2}, 2886)])
def test_a_stored_run_keeps_the_published_preset_that_it_began_with(tmp_path, stored, features):
    flags = {"stage": "digits", "preset": "published"}
    claim = {"format": 1, "recipe": "vision", "config": flags | stored}
    (tmp_path / "config.json").write_text(json.dumps(claim))
    resumed = vision.Config(**flags, out=tmp_path, resume=True).as_begun("vision")
    for config in (resumed, ex.Saved({}, (), flags | stored).config(vision.Config)):
        front = GaborMaps(32, 32, **presets.preset_of(config).front_end)
        assert front.populations["gabor"].size == features


def test_noise_has_its_rate():
    silent = teaching.Cached([torch.zeros(0, 2, dtype=torch.int16)] * 2, 2000)
    played = silent.play([0, 1], replace(TUNED, noise=5.0), draws())
    assert played.samples.bincount().tolist() == pytest.approx([2000, 2000], abs=180)
    assert played.times.max() == 199


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RewardClassifier(0), "at least 1 feature"),
        (lambda: RewardClassifier(5, classes=1), "at least 2 classes"),
        (lambda: RewardClassifier(5, p=0), "probability"),
        (lambda: RewardClassifier(5, initial=2), "share of w_max"),
        (lambda: RewardClassifier(5, reward=math.nan), "reward must be finite"),
        (lambda: RewardClassifier(5, inhibition=-1), "not negative"),
        (lambda: RewardPatches([st.Grid(8, 8)]), "OFF and an ON"),
        (lambda: RewardPatches([st.Grid(8, 8, cells=2)], regions=4), "from 1 to 3"),
        (lambda: GaborMaps(16, 16, gains=(1.0,)), "one gain"),
        (lambda: GaborMaps(16, 16, gains=(1.0, -1.0)), "positive"),
        (lambda: GaborMaps(16, 16, scales=[(3, 0.57, 1, 1)]), "a fine and a middle scale"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def run_stage(folder, **flags):
    vision.main(vision.Config(stage="digits", out=folder, tensorboard=False, **flags))
    return json.loads((folder / "result.json").read_text())


def test_the_stage_refuses_a_video(tmp_path):
    with pytest.raises(ValueError, match="takes no --input or --source"):
        run_stage(tmp_path, source="synthetic")


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["tuned", "published"])
def test_a_short_run_leaves_pictures_and_weights_that_no_test_image_shaped(tmp_path, preset):
    states = []
    for scored in (10, 30):
        folder = tmp_path / str(scored)
        result = run_stage(folder, preset=preset, train_samples=25, test_samples=scored)
        states.append(ex.load_checkpoint(folder)["state"])
    assert result["backend"] == "cpu"
    assert len(list(folder.rglob("*.png"))) == 9
    assert_close(*(state["classifier"] for state in states), rtol=0, atol=0)
    assert_close(*(state["patches"] for state in states), rtol=0, atol=0)
    features = {"tuned": 2136, "published": 2886}[preset]
    net = RewardClassifier(features, **presets.PRESETS[preset].classifier.options(10, seed=0))
    before = net.class_weights()
    net.load_state_dict(states[0]["classifier"])
    assert not torch.equal(net.class_weights(), before)


@pytest.mark.slow
def test_the_default_run_passes_every_check(tmp_path):
    result = run_stage(tmp_path)
    assert result["checks"]
    assert [check["name"] for check in result["checks"] if not check["passed"]] == []
    assert result["metrics"]["classifier"]["accuracy"] >= 0.8


@pytest.mark.slow
def test_the_published_preset_reaches_the_thesis_over_three_seeds(tmp_path):
    results = [run_stage(tmp_path / str(s), preset="published", seed=s) for s in range(3)]
    assert sum(r["metrics"]["classifier"]["accuracy"] for r in results) / 3 >= 0.35
    assert [c["name"] for r in results for c in r["checks"] if not c["passed"]] == []
    assert not any(stage["dead"] for r in results for stage in r["stages"].values())
