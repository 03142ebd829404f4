"""Where the gateways keep the revisions of their own tables."""

from pathlib import Path


def gateway_schemas() -> dict[str, Path]:
    """Each folder of revisions, by its version table, which is named after the gateway."""
    folders = sorted(Path(__file__).parent.glob("*/migrations"))
    return {f"{folder.parent.name}_version": folder for folder in folders}
