"""Finding or fetching the Free Spoken Digit Dataset (Jackson and contributors, CC BY-SA 4.0)."""

import io
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from spiketorch.data.download import download
from spiketorch.data.errors import DataError
from spiketorch.data.folders import cache_folder, writable

FOLDER = "free-spoken-digit-dataset"
URL = f"https://github.com/Jakobovski/{FOLDER}/archive/refs/tags/v1.0.10.zip"
SPEAKERS = ("george", "jackson", "lucas", "nicolas", "theo", "yweweler")
FILES = frozenset(f"{d}_{s}_{take}.wav" for d in range(10) for s in SPEAKERS for take in range(50))
TEST_TAKES = range(5)


def find(root: Path) -> Path | None:
    """The recordings' folder. GitHub's archives add a version to the name of the one above it."""
    folders = [*sorted(root.glob(f"{FOLDER}*/recordings")), root / "recordings", root]
    return next((f for f in folders if any(f.glob("[0-9]_jackson_*.wav"))), None)


def find_or_fetch(root: Path) -> Path:
    home = root if writable(root) else cache_folder()
    if found := find(root) or find(home):
        return found
    target = home / FOLDER / "recordings"
    try:
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{FOLDER}.", dir=home) as scratch:
            archive, unpacked = Path(scratch, f"{FOLDER}.zip"), Path(scratch, "recordings")
            download([URL], archive, _verify)
            unpacked.mkdir()
            for name, content in _recordings(archive.read_bytes()).items():
                (unpacked / name).write_bytes(content)
            target.parent.mkdir(exist_ok=True)
            if not find(home):  # another run may have been quicker
                unpacked.replace(target)  # all the files appear at once, or none
    except OSError as error:
        raise DataError(
            f"the spoken digits are not in {root} and could not be downloaded ({error}).\n"
            f"Fetch {URL} and unpack it in {home}.\n"
            "Or point --data or SPIKETORCH_DATA at a copy, or --data at WAV files of your own."
        ) from error
    return target


def _recordings(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {PurePosixPath(member).name: member for member in archive.namelist()}
        return {name: archive.read(members[name]) for name in FILES}


def _verify(content: bytes) -> None:
    # GitHub does not promise an archive the same bytes every time, so it has no checksum here.
    try:
        _recordings(content)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError) as error:
        raise ValueError("it is not an intact archive of all the recordings") from error
