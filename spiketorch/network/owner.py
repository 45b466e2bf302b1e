"""What populations and projections share: they stand in for the modules that they hold."""

from __future__ import annotations

from typing import Any, ClassVar

from spiketorch._core.constants import HasConstants


class Owner(HasConstants):
    """`owner.tau` is the `tau` of the one part that has it, to read or to assign."""

    name: str
    _part_names: ClassVar[tuple[str, ...]]

    def _parts(self) -> list[Any]:
        parts = map(self.__dict__.get("_modules", {}).get, self._part_names)
        return [part for part in parts if isinstance(part, HasConstants)]

    def _variable_names(self) -> list[str]:
        """Its transient variables."""
        raise NotImplementedError

    def _holders(self, name: str) -> list[Any]:
        if name.startswith("_") or name in ("dt", "synapses", "training"):
            return []
        return [
            part
            for part in self._parts()
            if name in part._settable() or name in part._option_checks
        ]

    def __getattr__(self, name: str) -> Any:
        if name in (parts := self.__dict__.get("_modules", ())):  # Every run asks for these.
            return parts[name]
        try:
            return super().__getattr__(name)
        except AttributeError:
            if len(holders := self._holders(name)) != 1:
                raise
        return getattr(holders[0], name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = (
            name in self.__dict__ or name in self.__dict__.get("_ranges", ()) or self._has(name)
        )
        if is_own or name in self._part_names or name == "weight":
            super().__setattr__(name, value)
        elif len(holders := self._holders(name)) > 1:
            parts = [part for part in self._part_names if self._modules.get(part) in holders]
            raise AttributeError(
                f"the {' and the '.join(parts)} of {self.name!r} both have {name!r}; "
                f"assign to .{parts[0]}.{name} or .{parts[1]}.{name}"
            )
        elif holders:
            setattr(holders[0], name, value)
        elif self._parts() and name in self._variable_names():
            raise AttributeError(
                f"{name!r} is transient, and {self.name!r} does not keep it; start a run from "
                f"that value with net.run(..., initial={{'{self.name}.{name}': ...}})"
            )
        else:
            super().__setattr__(name, value)

    def _settable(self) -> list[str]:
        theirs = (name for part in self._parts() for name in part._settable())
        return [*super()._settable(), *filter(self._holders, theirs)]
