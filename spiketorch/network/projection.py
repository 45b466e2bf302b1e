"""The synapses from one population to another."""

from __future__ import annotations

import math
import threading
import warnings
from typing import Any

import torch
from spiketorch_kernels.cpu import pages
from spiketorch_kernels.network.description import Layout, Synapses
from torch import Tensor, nn

from spiketorch._constants import Constant, as_float_tensor
from spiketorch._memory import require_memory, require_synapse_memory
from spiketorch._tensors import computed, may_compute, present
from spiketorch._time import whole_steps
from spiketorch.network.connectors.base import Connector, Edges
from spiketorch.network.connectors.stored import StoredSynapses
from spiketorch.network.owner import Owner
from spiketorch.network.population import Slice, per_neuron_constants
from spiketorch.network.wiring import Wiring
from spiketorch.plasticity.base import Rule
from spiketorch.plasticity.normalize import Normalize
from spiketorch.synapses.base import Synapse

_LONGEST_DELAY = 2**24
_laying_out = threading.Lock()


def by_source(weight: Tensor) -> Tensor:
    """A view with the targets' dimension last, which is the order in which spikes read weights."""
    return weight.movedim(0, -1)


def by_target(weight: Tensor) -> Tensor:
    """The inverse of `by_source`."""
    return weight.movedim(-1, 0)


def _is_sole_view(tensor: Tensor) -> bool:
    # The other user is the Python object of the storage.
    return torch._C._storage_Use_Count(tensor.untyped_storage()._cdata) <= 2


class Projection(Owner):
    """What `Network.connect` returns.

    The constants of its synapse, rule and normalisation can be read and assigned here too.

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
    _part_names = ("synapse", "rule", "normalize")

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
    ) -> None:
        super().__init__()
        self.name, self.pre, self.post = name, pre.population.name, post.population.name
        self.connector, self.synapse = wiring.connector, synapse
        self.rule, self.normalize = rule, normalize
        self._sizes = (pre.population.size, post.population.size)
        self._spans = (pre.neurons, post.neurons)
        self._check_parts()
        self.constant("delay", wiring.delay)
        self._set_weight(as_float_tensor(f"the weight of {name!r}", wiring.weight))

    def edges(self) -> tuple[Tensor, Tensor]:
        """The source and the target of each synapse, counted within their whole populations."""
        source, target, place = self._edges(self.weight.device)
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
        if isinstance(self.connector, StoredSynapses) or self._ends != self._sizes:
            return "indexed"
        return self.connector._layout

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
                f"the weight of {self.name!r} requires gradients but is no nn.Parameter; "
                "wrap it in one to learn it, or detach() it"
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
            if is_ours or _is_sole_view(value):  # `parameters_to_vector` needs it contiguous.
                value.data = value.data.contiguous()
        super().__setattr__("weight", value)
        self._lies_as_saved = False

    def _variable_names(self) -> list[str]:
        return [name for part in self._parts() for name in part._initial]

    def _laid_out(self, values: Tensor) -> Tensor:
        """As the present weight lies in memory: a buffer by source, a Parameter contiguous."""
        if "weight" in self._parameters:
            return values.contiguous()
        return by_target(by_source(values).contiguous()).detach()

    def _stored_weight(self) -> Tensor:
        """`self.weight`, up to date and by a quicker way."""
        weight = self._buffers.get("weight")
        return present(self, "weight") if weight is None else weight

    def _weight_holders(self) -> list[Tensor]:
        """The weight, or what it is computed from."""
        if "weight" in self._buffers or not self._computes_weight:
            return [self._stored_weight()]
        tensors = (*self.named_parameters(), *self.named_buffers())
        starts = ("weight_", "parametrizations.weight.original")
        return [x for name, x in tensors if name.startswith(starts) and name != "weight_mask"]

    @property
    def _computes_weight(self) -> bool:
        return may_compute(self) and "weight" in computed(self)

    def _pinned_weight(self) -> Tensor:
        """The weight for a run. While this view of it lives, its memory stays where it is."""
        if (weight := self._stored_weight()).ndim < 2:
            return weight
        with _laying_out:
            if self._lies_as_saved and _is_sole_view(weight):
                with torch.inference_mode(weight.is_inference()):
                    weight.data = by_target(by_source(weight).contiguous())
                self._lies_as_saved = False
                if weight.is_cpu:
                    pages.enlarge(weight)
            return weight if weight.requires_grad else weight.detach()

    def _require_learnable_weight(self) -> None:
        formulas: Any = getattr(self._modules.get("parametrizations"), "weight", None)
        is_invertible = formulas and all(hasattr(each, "right_inverse") for each in formulas)
        if self._computes_weight and not (is_invertible or "weight_mask" in self._buffers):
            raise ValueError(
                f"the weight of {self.name!r} is computed from other tensors, so what it learns "
                "would be lost; use torch.nn.utils.parametrize with a right_inverse, or freeze "
                "the projection with eval()"
            )

    def _keep_weight(self, learned: Tensor) -> None:
        """Make `learned` the weight, wherever that is kept. Gradients must be off."""
        if learned is self._buffers.get("weight"):
            torch.autograd.graph.increment_version(learned)  # Kernels write past torch.
        elif not self._computes_weight:
            self.weight.copy_(learned)
        elif (mask := self._buffers.get("weight_mask")) is not None:
            original: Any = self.weight_orig
            original.copy_(torch.where(mask != 0, learned, original))
            with torch.enable_grad():
                self.weight = present(self, "weight")
        else:
            self._require_learnable_weight()
            with torch.inference_mode(False):
                self.weight = learned.to(self.weight.dtype).clone(
                    memory_format=torch.contiguous_format
                )
            if not torch.allclose(self.weight, learned.to(self.weight), rtol=1e-4, atol=1e-6):
                warnings.warn(
                    f"the parametrization of {self.name!r} cannot hold the weights that were "
                    "learned, and changed them as the run ended; shorter runs apply it more often",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Formats such as safetensors need contiguous tensors, and an average of models needs
        the module's own. So the weight itself is laid out anew, unless something holds it."""
        weight = self._buffers.get("weight")
        with _laying_out:
            if weight is not None and not weight.is_contiguous() and _is_sole_view(weight):
                with torch.inference_mode(weight.is_inference()):
                    weight.data = weight.contiguous()
                self._lies_as_saved = True
            super()._save_to_state_dict(destination, prefix, keep_vars)
        if weight is not None and not keep_vars:
            destination[f"{prefix}weight"] = destination[f"{prefix}weight"].contiguous()

    @property
    def _is_plastic(self) -> bool:
        return self.rule is not None or self.normalize is not None

    def _check_parts(self) -> None:
        parts: list[tuple[str, Any, str]] = [
            ("connector", Connector | StoredSynapses, "st.OneToOne()"),
            ("synapse", Synapse, "st.Current(5.0)"),
            ("rule", Rule | None, "st.PairSTDP()"),
            ("normalize", Normalize | None, "st.Normalize(1.0, every=100.0)"),
        ]
        for part, kind, example in parts:
            if not isinstance(getattr(self, part), kind):
                raise TypeError(
                    f"the {part} of {self.name!r} must be like {example}, "
                    f"not {getattr(self, part)!r}"
                )
        per_neuron_constants(self.synapse, self._sizes[1], self.name)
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

    def _edges(self, device: torch.device, kept: Tensor | None = None) -> Edges:
        if kept is not None:
            return Edges(*(column[kept.to(device)] for column in self._edges(device)))
        require_synapse_memory(self.synapse_count, bytes_each=64)
        if isinstance(self.connector, StoredSynapses):
            return Edges(*(column.to(device) for column in self.connector._edges()))
        source, target, place = self.connector._edges(*self._ends, device)
        return Edges(source + self._spans[0].start, target + self._spans[1].start, place)

    def _synapses(self, delay_index: Tensor | None, kept: Tensor | None) -> Synapses:
        """The compiler's form of `_edges`. A stored list is not copied, if all of it is kept."""
        stored, device = self._stored, self.weight.device
        delay_index = None if delay_index is None else delay_index.to(device)
        if stored is not None and kept is None:
            places = stored.places if len(stored.places) or self._grows else None
            return Synapses(stored.starts, stored.targets, places, delay_index)
        source, target, place = self._edges(device, kept)
        starts = torch.nn.functional.pad(source.bincount(minlength=self._sizes[0]), (1, 0))
        return Synapses(starts.cumsum(0), target.int(), place, delay_index)

    def _distinct_delays(self, dt: float) -> tuple[list[int], Tensor | None]:
        """The distinct delays in steps and, if there are several, which one each edge has."""
        given = present(self, "delay")
        is_listed_on_meta = self._stored is not None and self._stored.starts.is_meta
        if isinstance(given, Tensor) and (given.is_meta or is_listed_on_meta):
            return [1], None
        delay = torch.as_tensor(given, dtype=torch.float64, device="cpu").detach()
        if delay.ndim:
            if delay.shape != self._shape:
                raise ValueError(
                    f"the delay of {self.name!r} has shape {list(delay.shape)}; "
                    f"it must be {list(self._shape)}, like the weights, or one number"
                )
            if self._layout == "dense":
                delay = by_source(delay)
            elif self._stored is None or len(self._stored.places):
                delay = by_source(delay).flatten()[self._edges(delay.device).place]
        steps = torch.cat(
            [whole_steps(part, dt).float() for part in delay.flatten().split(1 << 16)]
        )
        # Half a step would round up, but is as likely to be meant as none.
        if not (delay > dt * (0.5 + 1e-6)).all():
            raise ValueError(
                f"{self.name!r} has a delay of {float(delay.min()):g} ms, which is under one step; "
                f"in a network every delay must be at least dt = {dt:g} ms"
            )
        if (steps > _LONGEST_DELAY).any():
            raise ValueError(
                f"{self.name!r} has a delay of {float(delay.max()):g} ms; "
                f"the limit is {_LONGEST_DELAY} steps of {dt:g} ms"
            )
        steps = steps.int()
        is_used = steps.bincount() > 0
        delays = is_used.nonzero()[:, 0].tolist()
        if len(delays) < 2:
            return delays or [1], None
        return delays, (is_used.cumsum(0) - 1).int()[steps]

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
