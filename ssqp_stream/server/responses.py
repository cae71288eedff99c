"""JSON answers."""

import json
from collections.abc import Mapping
from typing import Any

from starlette.responses import Response


def as_json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Escaped to ASCII, so that no name from a user's file can fail to encode."""
    return Response(json.dumps(content), status, headers, "application/json")
