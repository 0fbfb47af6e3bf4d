"""What each release published and stored, a folder each. See docs/releasing.md."""

from pathlib import Path

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent for path in FOLDER.glob("*/surface.json"))
