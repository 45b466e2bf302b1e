"""The synapses from one population to another."""

from __future__ import annotations

import math
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.network.description import Layout
from torch import Tensor, nn

from spiketorch._core.constants import Constant, as_float_tensor
from spiketorch._core.dynamics import Dynamics
from spiketorch._core.memory_guard import require_memory
from spiketorch.network.connecting import Wiring
from spiketorch.network.connectors.base import Connector
from spiketorch.network.connectors.stored import StoredSynapses
from spiketorch.network.listing import list_edges
from spiketorch.network.owner import Owner
from spiketorch.network.population import Slice, per_neuron_constants
from spiketorch.network.weight_store import by_source, by_target, laying_out
from spiketorch.plasticity.base import Rule
from spiketorch.plasticity.normalize import Normalize
from spiketorch.synapses.base import Synapse
from spiketorch.synapses.graded import GradedSynapse
from spiketorch.synapses.release import Release


class Bias(Dynamics):
    """As a projection's child `added`: a weight that arrives in every step."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value


class Projection(Owner):
    """What `Network.connect` returns.

    The constants of its synapse, rule, normalisation and release model can be read and assigned
    here too.

    Attributes:
        weight: [post, pre]; [size] one-to-one; [synapses] if sparse, in the order of `edges()`;
            the filters of a convolution; or a scalar that all synapses share. It lies in memory
            source by source, so flatten it with `reshape`, not `view`.
        delay: in ms; a number, or a tensor shaped like the weights.
    """

    weight: Tensor
    delay: Constant
    connector: Connector | StoredSynapses
    _grows = False
    """Whether it is a list in the form that takes new synapses; see `network.growth`."""
    _lies_as_saved = False
    """Whether `state_dict` has made the weight contiguous, until a run lays it out again."""
    _is_instant = False
    """Whether a source's spikes arrive in their own step, as they do in a `Plastic` layer."""
    _holds = False
    """Whether the weights hold still in a run, which gives back the rule's summed updates."""
    _part_names = ("synapse", "rule", "normalize", "release")

    def __init__(
        self,
        name: str,
        pre: Slice,
        post: Slice,
        wiring: Wiring,
        *,
        synapse: Synapse,
        rule: Rule | None,
        normalize: Normalize | None,
        release: Release | None = None,
    ) -> None:
        super().__init__()
        self.name, self.pre, self.post = name, pre.population.name, post.population.name
        self.connector, self.synapse = wiring.connector, synapse
        self.rule, self.normalize, self.release = rule, normalize, release
        self._sizes = (pre.population.size, post.population.size)
        self._spans = (pre.neurons, post.neurons)
        self._check_parts()
        self.constant("delay", wiring.delay)
        self._set_weight(as_float_tensor(f"the weight of {name!r}", wiring.weight))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "release" not in self._modules:  # It may have been saved before there were any.
            vars(self)["release"] = None

    def edges(self) -> tuple[Tensor, Tensor]:
        """The source and the target of each synapse, counted within their whole populations."""
        source, target, place = list_edges(self, self.weight.device)
        if self._stored is not None and len(self._stored.places):
            order = place.argsort()
            return source[order], target[order]
        return source, target

    @property
    def synapse_count(self) -> int:
        """The number of synapses."""
        if isinstance(self.connector, StoredSynapses):
            return len(self.connector.targets)
        return self.connector._count(*self._ends)

    @property
    def _stored(self) -> StoredSynapses | None:
        stored: Any = self._modules.get("connector")
        return stored

    @property
    def _ends(self) -> tuple[int, int]:
        return len(self._spans[0]), len(self._spans[1])

    @property
    def _shape(self) -> tuple[int, ...]:
        if isinstance(self.connector, StoredSynapses):
            return (self.synapse_count,)
        return self.connector._weight_shape(*self._ends)

    @property
    def _ties_weights(self) -> bool:
        return isinstance(self.connector, Connector) and self.connector._ties_weights

    @property
    def _layout(self) -> Layout:
        if isinstance(self.connector, StoredSynapses):
            return "indexed"
        is_whole = self._ends == self._sizes
        return self.connector._layout if is_whole or self._ties_weights else "indexed"

    @property
    def _bias(self) -> Bias | None:
        bias: Any = self._modules.get("added")
        return bias

    def _set_weight(self, weight: Tensor) -> None:
        if weight.ndim == 0 and self._is_plastic and not isinstance(weight, nn.Parameter):
            require_memory(math.prod(self._shape) * weight.element_size(), f"{self.name}.weight")
            weight = weight.expand(self._shape)
        self._check_weight(weight)
        if not weight.is_meta and not weight.isfinite().all():
            raise ValueError(f"the weight of {self.name!r} has NaN or infinite values")
        if isinstance(weight, nn.Parameter):
            self.weight = weight
        elif weight.requires_grad:
            raise ValueError(
                f"the weight of {self.name!r} requires gradients but is not an nn.Parameter; wrap "
                "it in one to learn it, or detach() it"
            )
        else:
            laid_out = by_source(weight).clone(memory_format=torch.contiguous_format)
            self.register_buffer("weight", by_target(laid_out).detach())
        if weight.ndim and isinstance(self.connector, Connector):
            self.connector._clear_absent(self.weight.detach())

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("w", "weight"):
            super().__setattr__(name, value)
            return
        buffer = self._buffers.get("weight")
        if buffer is not None and not isinstance(value, nn.Parameter):
            given = as_float_tensor(f"the weight of {self.name!r}", value, buffer.dtype)
            is_spread = self._is_plastic or not isinstance(value, Tensor)
            if given.ndim == 0 and is_spread and not given.requires_grad:
                self._set_weight(given.to(buffer).expand(buffer.shape))
                return
            value = given
        if isinstance(value, nn.Parameter) and not value.is_contiguous():
            is_ours = buffer is not None and value.is_set_to(buffer)
            if is_ours or torch_internals.is_sole_view(
                value
            ):  # `parameters_to_vector` needs it contiguous.
                value.data = value.data.contiguous()
        super().__setattr__("weight", value)
        self._lies_as_saved = False

    def _variable_names(self) -> list[str]:
        return [name for part in self._parts() for name in part._initial]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Formats such as safetensors need contiguous tensors, and an average of models needs
        the module's own. So the weight itself is laid out anew, unless something holds it."""
        weight = self._buffers.get("weight")
        with laying_out:
            if (
                weight is not None
                and not weight.is_contiguous()
                and torch_internals.is_sole_view(weight)
            ):
                with torch.inference_mode(weight.is_inference()):
                    weight.data = weight.contiguous()
                self._lies_as_saved = True
            super()._save_to_state_dict(destination, prefix, keep_vars)
        if weight is not None and not keep_vars:
            destination[f"{prefix}weight"] = destination[f"{prefix}weight"].contiguous()

    @property
    def _is_plastic(self) -> bool:
        return self.rule is not None or self.normalize is not None

    def _release_tables(self) -> dict[str, Tensor]:
        """The release model's constants that have a value for each weight."""
        values = self.release._constant_values() if self.release else {}
        return {name: x for name, x in values.items() if isinstance(x, Tensor) and x.ndim}

    def _check_parts(self) -> None:
        parts: list[tuple[str, Any, str]] = [
            ("connector", Connector | StoredSynapses, "st.OneToOne()"),
            ("synapse", Synapse, "st.Current(5.0)"),
            ("rule", Rule | None, "st.PairSTDP()"),
            ("normalize", Normalize | None, "st.Normalize(1.0, every=100.0)"),
            ("release", Release | None, "st.TsodyksMarkram()"),
        ]
        for part, kind, example in parts:
            if not isinstance(getattr(self, part), kind):
                raise TypeError(
                    f"the {part} of {self.name!r} must be like {example}, "
                    f"not {getattr(self, part)!r}"
                )
        per_neuron_constants(self.synapse, self._sizes[1], self.name)
        if isinstance(self.synapse, GradedSynapse) and (self._is_plastic or self.release):
            raise ValueError(
                f"{self.name!r} has a graded synapse, which carries no spikes for a rule, a "
                "normalisation or a release model; leave those out, or learn by gradient"
            )
        for name, value in self._release_tables().items():
            if value.shape != self._shape:
                raise ValueError(
                    f"{type(self.release).__name__}'s {name} in {self.name!r} has shape "
                    f"{list(value.shape)}; give one number, or {list(self._shape)} like the weights"
                )
        if self.rule is None:
            return
        per_neuron_constants(self.rule, 1, self.name)
        for name in self.rule._initial:
            if name in self.synapse._initial:
                raise ValueError(
                    f"the synapse and the rule of {self.name!r} both have a variable {name!r}; "
                    "rename one"
                )

    def _check_weight(self, weight: Tensor) -> None:
        if weight.shape != self._shape and (weight.ndim or self._is_plastic):
            axes = " (post, pre)" if len(self._shape) == 2 else ""
            shared = "" if self._is_plastic else ", or one number"
            raise ValueError(
                f"the weight of {self.name!r} has shape {list(weight.shape)}; "
                f"it must be {list(self._shape)}{axes}{shared}"
            )

    def _check_synapses(self) -> None:
        stored = self._stored
        if stored is not None and (
            fault := stored._fault(stored.starts, stored.targets, stored.places)
        ):
            raise ValueError(f"the list of synapses of {self.name!r} is damaged: {fault}")

    def _load_from_state_dict(self, saved: Any, prefix: str, *args: Any) -> None:
        """A sparse projection takes the saved synapses, however many it drew itself."""
        if self._stored is not None:
            try:
                self._take_synapses(self._stored, saved, prefix)
            except (TypeError, ValueError) as error:
                args[-1].append(f"{self.name} cannot be loaded: {error}")
                return
        super()._load_from_state_dict(saved, prefix, *args)

    def _take_synapses(self, stored: StoredSynapses, saved: Any, prefix: str) -> None:
        """Check everything that must fit them first, so that a refusal changes nothing."""
        lists = stored._saved_lists(saved, f"{prefix}connector.")
        if lists is None:
            return
        count = len(lists["targets"])
        weight, delay = (saved.get(prefix + k, getattr(self, k)) for k in ("weight", "delay"))
        self._checked("delay", delay)
        for what, values in {"weights": weight, "delays": delay}.items():
            if isinstance(values, Tensor) and values.shape not in ((count,), ()):
                raise ValueError(f"it has {count} synapses, but {list(values.shape)} {what}")
        stored._replace(lists)
        if self.weight.shape != weight.shape:
            # Through `data`, so that an optimiser keeps its hold on a Parameter.
            self.weight.data, self.weight.grad = self.weight.new_zeros(weight.shape), None

    def extra_repr(self) -> str:
        pattern = f"{self.connector!r}, " if self._stored is None else ""
        return pattern + super().extra_repr()
