import pytest
import torch

from spiketorch import experiment as ex


def test_neurons_are_named_by_mean_count_not_by_total():
    counts = torch.tensor([[2.0, 1, 0], [2, 1, 0], [2, 1, 0], [3, 0, 0]])
    assert ex.Vote.fit(counts, torch.tensor([0, 0, 0, 1])).neuron_labels.tolist() == [1, 0, -1]


def test_the_vote_is_a_mean_and_silence_is_no_prediction():
    vote = ex.Vote(torch.tensor([0, 0, 0, 2, -1]))
    counts = torch.tensor([[2.0, 2, 2, 3, 0], [4, 4, 4, 3, 0], [0, 0, 0, 0, 9], [0, 0, 0, 0, 0]])
    assert vote.predict(counts).tolist() == [2, 0, -1, -1]


@pytest.mark.parametrize("readout", [ex.Vote, ex.Likelihood, ex.Linear])
def test_a_silent_network_predicts_nothing(readout):
    counts = torch.zeros(4, 3)
    assert readout.fit(counts, torch.arange(4)).predict(counts).tolist() == [-1] * 4


def test_likelihood_is_multinomial_naive_bayes_and_never_an_unseen_class():
    generator = torch.Generator().manual_seed(0)
    counts = torch.randint(4, (60, 7), generator=generator).double() + torch.eye(7)[0]
    labels = torch.tensor([0, 1, 3]).repeat(20)
    scores = [
        torch.distributions.Multinomial(100, counts[labels == c].sum(0) + 1).log_prob(counts)
        for c in (0, 1, 3)
    ]
    expected = torch.tensor([0, 1, 3])[torch.stack(scores).argmax(0)]
    assert torch.equal(ex.Likelihood.fit(counts, labels).predict(counts), expected)


@pytest.mark.parametrize("readout", [ex.Vote, ex.Likelihood, ex.Linear])
def test_bad_counts_are_refused(readout):
    with pytest.raises(ValueError, match="finite"):
        readout.fit(torch.full((2, 3), torch.nan), torch.arange(2))
    with pytest.raises(ValueError, match="each of the 2 rows"):
        readout.fit(torch.ones(2, 3), torch.arange(3))
    with pytest.raises(ValueError, match=r"\[n, 3\]"):
        readout.fit(torch.ones(2, 3), torch.arange(2)).predict(torch.ones(2, 4))


@pytest.mark.parametrize("classes", [[2], [1, 3], [0, 1, 3]], ids=str)
def test_the_linear_readout_sees_what_the_vote_cannot_and_never_an_unseen_class(classes):
    # One neuron tells the class by its count, beside a loud one and a dead one that do not.
    labels = torch.tensor(classes).repeat(300)
    noise = torch.randint(500, labels.shape)
    counts = torch.stack([100 + 3 * labels, noise, 0 * noise], 1).float()
    readouts = ex.Readouts.fit(counts, labels)
    assert torch.equal(readouts.linear.predict(counts), labels)
    assert set(readouts.linear.predict(1000 * torch.rand(50, 3)).tolist()) <= set(classes)
    found = readouts.accuracies(counts, labels)
    assert found["accuracy_linear"] == 1
    assert len(classes) == 1 or max(found["accuracy_vote"], found["accuracy_likelihood"]) < 0.7


def test_no_prediction_is_wrong_and_has_its_own_column():
    predictions, labels = torch.tensor([0, -1, 0, 1]), torch.tensor([0, 0, 1, 1])
    assert ex.accuracy(predictions, labels) == 0.5
    assert ex.confusion(predictions, labels, 2).tolist() == [[1, 0, 1], [1, 1, 0]]
    with pytest.raises(ValueError, match="both be"):
        ex.accuracy(predictions[:, None], labels)


def test_utilisation_counts_magnitudes():
    assert ex.utilisation(torch.tensor([-0.5, 0.1, 0.09, 0.0])) == 0.5
