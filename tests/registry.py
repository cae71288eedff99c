"""A schema registry on loopback, with the routes of Confluent's that a consumer uses, and messages in its framing."""

import base64
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import fastavro


class MockRegistry:
    """Set `status` to have every request fail with it."""

    def __init__(self, password=None):
        self.schemas, self.status, registry = [], None, self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                allowed = (
                    not password or self.headers["Authorization"] == f"Basic {base64.b64encode(password).decode()}"
                )
                status, body = registry.answer(self.path) if allowed else (401, {"error_code": 401, "message": "No."})
                self.send_response(status)
                self.send_header("Content-Length", str(len(text := json.dumps(body).encode())))
                self.end_headers()
                self.wfile.write(text)

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.options = {"schema.registry.url": f"http://127.0.0.1:{self._server.server_port}"}
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def register(self, kind, text, subject="", references=(), compiled=b""):
        """Returns the header of messages that have this schema."""
        references = [{"name": name, "subject": name, "version": 1} for name in references]
        entry = {
            "id": len(self.schemas) + 1,
            "subject": subject,
            "version": 1,
            "schema": text,
            "references": references,
        }
        self.schemas.append((entry | ({} if kind == "AVRO" else {"schemaType": kind}), compiled))
        return b"\0" + entry["id"].to_bytes(4, "big")

    def answer(self, target):
        if self.status:
            return self.status, {"error_code": self.status, "message": "Away."}
        url = urlsplit(target)
        for entry, compiled in self.schemas:
            routes = [f"/schemas/ids/{entry['id']}", f"/schemas/guids/{entry.get('guid')}"]
            routes += [f"/subjects/{entry['subject']}/versions/{version}" for version in (1, "latest")]
            if unquote(url.path) in routes:
                serialized = "format=serialized" in url.query
                return 200, entry | ({"schema": base64.b64encode(compiled).decode()} if serialized else {})
        return 404, {"error_code": 40403, "message": "Schema not found"}


def avro_record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def avro_messages(header, schema, records, named=None):
    parsed, messages = fastavro.parse_schema(schema, named), []
    for record in records:
        fastavro.schemaless_writer(buffer := io.BytesIO(), parsed, record)
        messages.append(header + buffer.getvalue())
    return messages
