import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        match self.server.faults.get(self.path):
            case None:
                super().do_GET()
            case "hang up":
                self.close_connection = True
            case "cut off":
                self.send_response(200)
                self.send_header("Content-Length", "999")
                self.end_headers()
                self.wfile.write(b"\0" * 9)
            case status:
                self.send_error(status)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    """Serves `tmp_path` on loopback. `faults` says how the request for a path fails."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.asked, server.faults = [], {}
        server.url = f"http://127.0.0.1:{server.server_port}/a.zarr"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()
