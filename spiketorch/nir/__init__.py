"""Exchanging models through NIR, the Neuromorphic Intermediate Representation."""

try:
    import nir as _nir  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "nir":
        raise
    raise ModuleNotFoundError(
        "st.nir needs the package nir; install it with: pip install '/path/to/spiketorch[nir]'",
        name="nir",
    ) from None

from spiketorch.nir.api import export, load
from spiketorch.nir.refusals import NIRError

__all__ = ["NIRError", "export", "load"]
