"""The figures of the recipe `reward`."""

from matplotlib.figure import Figure

from spiketorch.experiment.plots import blank

from .protocol import PROBE_ONSET, RESPONSE_WINDOW, Trained

_GROUPS = ("rewarded group", "another group")


def learning(trained: Trained) -> Figure:
    figure = blank(10, 3.8)
    weights, recruited = figure.subplots(1, 2, sharex=True)
    others = weights.plot(trained.minutes, trained.weights[:, 1:-1], color="0.75", linewidth=0.5)
    others[0].set_label("each other group")
    weights.plot(trained.minutes, trained.weights[:, 0], color="C3", label=_GROUPS[0])
    weights.plot(trained.minutes, trained.weights[:, -1], color="k", label="neurons outside it")
    weights.set(xlabel="time (min)", ylabel="mean outgoing weight (nA)", ylim=(0, None))
    for shares, label, colour in zip(trained.recruited.T, _GROUPS, ("C3", "0.5"), strict=True):
        recruited.plot(trained.minutes, 100 * shares, color=colour, label=label)
    answer = f"non-members that fire within {RESPONSE_WINDOW} ms (%)"
    recruited.set(xlabel="time (min)", ylabel=answer, ylim=(0, None))
    for axes in (weights, recruited):
        axes.legend(loc="upper left")
    return figure


def responses(trained: Trained) -> Figure:
    """The excitatory spikes around one stimulus. Members of the group are in red."""
    figure = blank(9, 5.5)
    rows = figure.subplots(2, 2, sharex=True, sharey=True)
    for row, (when, spikes) in zip(rows, trained.rasters.items(), strict=True):
        for group, axes in enumerate(row):
            steps, neurons = spikes[:, group].nonzero().T.tolist()
            members = set(trained.net.members[group].tolist())
            colours = ["C3" if neuron in members else "k" for neuron in neurons]
            axes.scatter([t - PROBE_ONSET for t in steps], neurons, s=4, c=colours, linewidths=0)
            axes.set(title=f"{_GROUPS[group]}, {when} learning", xlim=(-40, 60))
    figure.supxlabel("time from the stimulus (ms); members are red", size=10)
    figure.supylabel("excitatory neuron", size=10)
    return figure
